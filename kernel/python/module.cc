// The Python module, through which concrete problems reach the core without JAX.
#define UNROLLED_QP_IMPORTS_NUMPY
#include "binding.h"

using namespace unrolled_qp;

// Every instruction set's build has this name, and a process loads one of them.
extern "C" [[gnu::visibility("default")]] PyObject* PyInit__kernel() {
  static PyModuleDef definition{PyModuleDef_HEAD_INIT, "_kernel", nullptr, -1};
  if (PyArray_ImportNumPyAPI() < 0) return nullptr;
  PyObject* module = PyModule_Create(&definition);
  if (module &&
      !(add_analysis(module) && add_problem(module) && add_solve(module) && add_workspace(module)))
    Py_CLEAR(module);
  return module;
}
