# The symbolic analysis, which makes the solver's tables. One build serves every instruction set.
add_library(unrolled_qp_analysis OBJECT
  columns.cc minimum_degree.cc orders.cc pattern.cc tables.cc tree.cc)
set_target_properties(unrolled_qp_analysis PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_compile_features(unrolled_qp_analysis PUBLIC cxx_std_17)
target_compile_options(unrolled_qp_analysis PRIVATE -fvisibility=hidden -Wno-psabi)
if(UNROLLED_QP_SANITISE)
  target_compile_options(unrolled_qp_analysis PRIVATE
    -fsanitize=address,undefined -fno-sanitize-recover=all)
endif()
