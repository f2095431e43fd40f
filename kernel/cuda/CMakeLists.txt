# The fused solver for NVIDIA's GPUs, as a library of its own that Python loads only on request.
#
# The environment variable CUDAARCHS names the devices to compile for. By default they are this
# machine's. Without any, it compiles only to PTX, which a device's driver compiles on first use.
cmake_minimum_required(VERSION 3.18)

if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
    OUTPUT_VARIABLE devices ERROR_QUIET)
  string(REGEX MATCHALL "[0-9]+\\.[0-9]" devices "${devices}")
  string(REPLACE "." "" devices "${devices}")
  list(REMOVE_DUPLICATES devices)
  if(NOT devices)
    set(devices 75-virtual)
  endif()
  set(CMAKE_CUDA_ARCHITECTURES ${devices})
endif()
project(unrolled_qp_cuda LANGUAGES CXX CUDA)

add_library(_kernel_cuda MODULE float32.cu float64.cu handlers.cc ../core/build_info.cc)
target_include_directories(_kernel_cuda PRIVATE .)
target_include_directories(_kernel_cuda SYSTEM PRIVATE
  "${XLA_INCLUDES}" ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_compile_features(_kernel_cuda PRIVATE cxx_std_17 cuda_std_17)
# The solver uses the standard library's constexpr functions, and GCC's pragmas for the CPU.
target_compile_options(_kernel_cuda PRIVATE
  $<$<COMPILE_LANGUAGE:CUDA>:--expt-relaxed-constexpr --diag-suppress=1675>)
set_target_properties(_kernel_cuda PROPERTIES PREFIX ""
  CXX_VISIBILITY_PRESET hidden CUDA_VISIBILITY_PRESET hidden CUDA_RUNTIME_LIBRARY Static)
