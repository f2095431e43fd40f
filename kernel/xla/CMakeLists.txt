# The core behind XLA's foreign function interface. ctypes loads it, and it never calls Python.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE jaxlib)

foreach(name IN LISTS UNROLLED_QP_INSTRUCTION_SETS)
  string(REPLACE "_portable" "" module _kernel_${name})
  add_library(${module} MODULE operations.cc solver.cc)
  target_include_directories(${module} SYSTEM PRIVATE "${jaxlib}/include")
  target_link_libraries(${module} PRIVATE unrolled_qp_core_${name})
  set_target_properties(${module} PROPERTIES PREFIX "")
  install(TARGETS ${module} DESTINATION unrolled_qp/kkt/native)
endforeach()
