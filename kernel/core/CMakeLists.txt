# The solver, as the object library unrolled_qp_core_SET for each instruction set. It needs only a
# C++17 compiler with GCC's vector extensions, and builds alone: cmake -S kernel/core -B FOLDER.
cmake_minimum_required(VERSION 3.18)
project(unrolled_qp_core LANGUAGES CXX)

set(UNROLLED_QP_INSTRUCTION_SETS portable CACHE STRING "The builds to make")
include(options.cmake)

# The tuning makes GCC copy whole vectors.
set(flags_portable "")
set(flags_avx2 -mavx2 -mfma -mtune=skylake-avx512)
set(flags_avx512
  -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512 -mprefer-vector-width=512)

# It leaves its loops along the stages to the compiler's vectoriser.
set_source_files_properties(instances/sqp.cc PROPERTIES COMPILE_OPTIONS -O3)

foreach(name IN LISTS UNROLLED_QP_INSTRUCTION_SETS)
  set(core unrolled_qp_core_${name})
  add_library(${core} OBJECT
    instances/active_set_pass.cc
    instances/float32_batched.cc
    instances/float32_single.cc
    instances/float64_batched.cc
    instances/float64_single.cc
    instances/sqp.cc
    instances/workspace.cc
    linalg/supernodes.cc
    build_info.cc)
  unrolled_qp_set_options(${core} PUBLIC ${flags_${name}})
endforeach()
