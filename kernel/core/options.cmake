# How the core is compiled, both in the package and in an exported project.
option(UNROLLED_QP_SANITISE "Check addresses and undefined behaviour at run time" OFF)

# `scope` is PUBLIC if the target's users include the core's headers. Further flags may follow.
function(unrolled_qp_set_options target scope)
  set(flags -fno-fast-math # infinite bounds and the checks for NaN need exact arithmetic
    -ffp-contract=fast -fno-math-errno -Wno-psabi
    -fvisibility=hidden) # so that no build runs another's inline functions
  if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
    list(APPEND flags -Wno-bitwise-conditional-parentheses) # masks have only & and |
  endif()
  if(NOT CMAKE_BUILD_TYPE MATCHES "^(Debug|MinSizeRel)$")
    list(APPEND flags -O2)
    if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # Its -O2 would keep small loops and tests inside inner loops, and structs of vectors in memory.
      list(APPEND flags -fpeel-loops -funswitch-loops --param=sra-max-scalarization-size-Ospeed=4096)
    endif()
  endif()

  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_compile_features(${target} ${scope} cxx_std_17)
  target_compile_options(${target} ${scope} ${flags} ${ARGN})
  if(UNROLLED_QP_SANITISE)
    set(sanitisers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_definitions(${target} PUBLIC UNROLLED_QP_SANITISED)
    target_compile_options(${target} PUBLIC ${sanitisers})
    target_link_options(${target} PUBLIC ${sanitisers})
  endif()
endfunction()
