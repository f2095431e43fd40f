# The libraries that the Python package loads: the core behind XLA's FFI and a Python module, once
# for each instruction set. `pip install` runs this through scikit-build-core.
cmake_minimum_required(VERSION 3.21)
project(unrolled_qp LANGUAGES CXX)

set(INSTRUCTION_SETS portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND INSTRUCTION_SETS avx2 avx512)
endif()

# An editable install stays on this machine. It needs the portable build, which says at run time
# which other one to load, and that other one.
if(SKBUILD_STATE STREQUAL "editable")
  try_run(exit_code compiled "${CMAKE_BINARY_DIR}"
    SOURCES "${CMAKE_SOURCE_DIR}/print_instruction_set.cc" "${CMAKE_SOURCE_DIR}/core/build_info.cc"
    CXX_STANDARD 17 RUN_OUTPUT_VARIABLE best)
  list(FILTER INSTRUCTION_SETS INCLUDE REGEX "^(portable|${best})$")
endif()

set(UNROLLED_QP_INSTRUCTION_SETS "${INSTRUCTION_SETS}" CACHE STRING "The builds to make")
add_subdirectory(core)
add_subdirectory(core/analysis)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module NumPy)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE jaxlib)
file(GLOB front_ends CONFIGURE_DEPENDS python/*.cc xla/*.cc)

foreach(name IN LISTS UNROLLED_QP_INSTRUCTION_SETS)
  string(REPLACE "_portable" "" module _kernel_${name})
  add_library(${module} MODULE ${front_ends})
  target_include_directories(${module} SYSTEM PRIVATE "${jaxlib}/include")
  target_link_libraries(${module} PRIVATE
    unrolled_qp_core_${name} unrolled_qp_analysis Python::Module Python::NumPy)
  set_target_properties(${module} PROPERTIES PREFIX "")
  install(TARGETS ${module} DESTINATION unrolled_qp/kkt/native)
endforeach()

# The CUDA kernel is a project of its own, so that a toolkit which cannot build it costs no more.
option(UNROLLED_QP_CUDA "Build the CUDA kernel where a toolkit is found" ON)
find_program(nvcc NAMES $ENV{CUDACXX} nvcc PATHS /usr/local/cuda/bin NO_CACHE)
if(UNROLLED_QP_CUDA AND nvcc)
  add_custom_target(cuda_kernel ALL VERBATIM
    COMMAND "${CMAKE_COMMAND}" -E rm -f cuda/_kernel_cuda.so
    COMMAND "${CMAKE_COMMAND}" -S "${CMAKE_SOURCE_DIR}/cuda" -B cuda -G "${CMAKE_GENERATOR}"
      "-DCMAKE_MAKE_PROGRAM=${CMAKE_MAKE_PROGRAM}" "-DCMAKE_CUDA_COMPILER=${nvcc}"
      "-DXLA_INCLUDES=${jaxlib}/include" -DCMAKE_BUILD_TYPE=Release
    COMMAND "${CMAKE_COMMAND}" --build cuda --parallel
      || "${CMAKE_COMMAND}" -E echo "The package is installed without the CUDA kernel.")
  install(PROGRAMS "${CMAKE_BINARY_DIR}/cuda/_kernel_cuda.so"
    DESTINATION unrolled_qp/kkt/native OPTIONAL)
endif()

# `unrolled-qp export` copies these sources. An editable install finds them in the checkout.
if(NOT SKBUILD_STATE STREQUAL "editable")
  install(DIRECTORY c core DESTINATION unrolled_qp/export/kernel
    FILES_MATCHING PATTERN *.h PATTERN *.cc PATTERN *.cmake)
endif()
