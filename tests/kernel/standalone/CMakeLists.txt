cmake_minimum_required(VERSION 3.18)
project(standalone LANGUAGES CXX)

add_subdirectory(core)
add_executable(solve solve.cc)
target_link_libraries(solve PRIVATE unrolled_qp_core_portable)
