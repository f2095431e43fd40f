# The libraries that the Python package loads: the core behind XLA's FFI, once for each instruction
# set. `pip install` runs this through scikit-build-core.
cmake_minimum_required(VERSION 3.18)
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
add_subdirectory(xla)
