# The solver, as the object library unrolled_qp_core_SET for each instruction set. It needs only a
# C++17 compiler with GCC's vector extensions, and builds alone: cmake -S kernel/core -B FOLDER.
cmake_minimum_required(VERSION 3.18)
project(unrolled_qp_core LANGUAGES CXX)

set(UNROLLED_QP_INSTRUCTION_SETS portable CACHE STRING "The builds to make")
option(UNROLLED_QP_SANITISE "Check addresses and undefined behaviour at run time" OFF)

# The tuning makes GCC copy whole vectors.
set(flags_portable "")
set(flags_avx2 -mavx2 -mfma -mtune=skylake-avx512)
set(flags_avx512
  -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512 -mprefer-vector-width=512)

set(flags -ffp-contract=fast -fno-math-errno -Wno-psabi
  -fvisibility=hidden) # so that no build runs another's inline functions
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  list(APPEND flags -Wno-bitwise-conditional-parentheses) # masks have only & and |
endif()
if(NOT CMAKE_BUILD_TYPE STREQUAL "Debug")
  list(APPEND flags -O2)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Its -O2 would keep small loops and tests inside inner loops, and structs of vectors in memory.
    list(APPEND flags -fpeel-loops -funswitch-loops --param=sra-max-scalarization-size-Ospeed=4096)
  endif()
endif()

foreach(name IN LISTS UNROLLED_QP_INSTRUCTION_SETS)
  set(core unrolled_qp_core_${name})
  add_library(${core} OBJECT
    instances/float32_batched.cc
    instances/float32_single.cc
    instances/float64_batched.cc
    instances/float64_single.cc
    linalg/supernodes.cc
    build_info.cc)
  set_target_properties(${core} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_compile_features(${core} PUBLIC cxx_std_17)
  target_compile_options(${core} PUBLIC ${flags} ${flags_${name}})
  if(UNROLLED_QP_SANITISE)
    set(sanitisers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_definitions(${core} PUBLIC UNROLLED_QP_SANITISED)
    target_compile_options(${core} PUBLIC ${sanitisers})
    target_link_options(${core} PUBLIC ${sanitisers})
  endif()
endforeach()
