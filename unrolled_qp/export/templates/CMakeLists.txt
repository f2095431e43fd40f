# Written by `unrolled-qp export`. To use it in your own project:
#   add_subdirectory(THIS_FOLDER)
#   target_link_libraries(YOUR_PROGRAM PRIVATE @name@_model)
cmake_minimum_required(VERSION 3.18)
project(@name@_model LANGUAGES C CXX)

option(UNROLLED_QP_NATIVE "Use all instructions of this processor, which others may lack" OFF)
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "The kind of build" FORCE)
endif()

# The solver. Several exports in one project share it.
if(NOT TARGET unrolled_qp)
  add_library(unrolled_qp STATIC
    @sources@)
  target_include_directories(unrolled_qp PUBLIC include)
  include(src/core/options.cmake)
  unrolled_qp_set_options(unrolled_qp PRIVATE)
  if(UNROLLED_QP_NATIVE AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    target_compile_options(unrolled_qp PRIVATE -march=native -mprefer-vector-width=512)
  elseif(UNROLLED_QP_NATIVE)
    target_compile_options(unrolled_qp PRIVATE -mcpu=native)
  endif()
endif()

# The problem's tables and data, and the solver's weights.
add_library(@name@_model STATIC src/@name@_model.c)
set_target_properties(@name@_model PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_compile_features(@name@_model PUBLIC c_std_99)
target_include_directories(@name@_model PUBLIC include)
target_link_libraries(@name@_model PUBLIC unrolled_qp)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  add_executable(example example.c)
  target_link_libraries(example PRIVATE @name@_model)
endif()
