# The CUDA kernel's own sources, compiled for the CPU against the headers in this folder.
cmake_minimum_required(VERSION 3.18)
project(unrolled_qp_emulated LANGUAGES CXX)

get_filename_component(kernel ../../../kernel ABSOLUTE)
include(${kernel}/core/options.cmake)

file(GLOB instances ${kernel}/cuda/*.cu)
set_source_files_properties(${instances} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS -xc++)
add_library(emulated MODULE ${instances} ${kernel}/cuda/handlers.cc ${kernel}/core/build_info.cc)
target_include_directories(emulated PRIVATE . ${kernel}/cuda)
target_include_directories(emulated SYSTEM PRIVATE ${XLA_INCLUDES})
unrolled_qp_set_options(emulated PRIVATE)
