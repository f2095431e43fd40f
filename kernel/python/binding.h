// What the parts of the Python module share. It keeps to the stable ABI of Python 3.11.
#pragma once

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL unrolled_qp_numpy
#if !defined(UNROLLED_QP_IMPORTS_NUMPY)
#define NO_IMPORT_ARRAY
#endif
#include <numpy/arrayobject.h>

#include <new>
#include <stdexcept>

#include "../core/deadline.h"

namespace unrolled_qp {

// Each adds its functions or types to the module, and returns false with an error set if it fails.
bool add_analysis(PyObject* module);
bool add_problem(PyObject* module);
bool add_solve(PyObject* module);
bool add_workspace(PyObject* module);

// Lets other threads run while it lives. Its deadline passes early if a signal's handler raises,
// as that of Ctrl-C does, and the caller then finds the error set.
class WithoutGil {
 public:
  explicit WithoutGil(double time_limit)
      : deadline(time_limit, is_interrupted, this), thread_(PyEval_SaveThread()) {}
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil() { PyEval_RestoreThread(thread_); }

  const Deadline deadline;

 private:
  static bool is_interrupted(void* context) {
    WithoutGil& self = *static_cast<WithoutGil*>(context);
    PyEval_RestoreThread(self.thread_);
    const bool has_raised = PyErr_Occurred() || PyErr_CheckSignals() != 0;
    self.thread_ = PyEval_SaveThread();
    return has_raised;
  }

  const Deadline::Watch watch_{deadline};
  PyThreadState* thread_;
};

// Runs `body`, and turns its exceptions into Python's.
template <typename Body>
PyObject* guarded(Body body) {
  try {
    return body();
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

}  // namespace unrolled_qp
