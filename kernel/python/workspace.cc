// A `Session` as a Python type, and the shortcut that takes `Workspace.solve` straight to it.
#include <string>

#include "workspace_session.h"

namespace unrolled_qp {
namespace {

struct Object {
  PyObject base;
  Session* session;
};

PyTypeObject* session_type;

// The workspace's lock keeps other threads out, but a signal's handler runs inside a solve.
template <typename Body>
PyObject* with_session(PyObject* self, Body body) {
  Session& session = *reinterpret_cast<Object*>(self)->session;
  if (session.is_busy) {
    return PyErr_Format(PyExc_RuntimeError,
                        "This workspace is in the middle of another call. Use a second one here.");
  }
  session.is_busy = true;
  PyObject* result = guarded([&] { return body(session); });
  session.is_busy = false;
  return result;
}

// False if it has other names than those of the arrays.
bool sort(PyObject* arrays, Given& given) {
  require(PyDict_Check(arrays), "an argument");
  PyObject *name, *value;
  for (Py_ssize_t next = 0; PyDict_Next(arrays, &next, &name, &value);) {
    const int i = names_of<DataArrays>().index_of(name);
    if (i == kArrays) return false;
    given.arrays[i] = value;
  }
  return true;
}

PyObject* solve(PyObject* self, PyObject* arguments) {
  PyObject *arrays, *start, *key;
  double seconds;
  if (!PyArg_ParseTuple(arguments, "OOdO", &arrays, &start, &seconds, &key)) return nullptr;
  return with_session(self, [&](Session& session) {
    Given given{{}, true};
    require(sort(arrays, given), "an array");
    return session.solve(given, start, seconds);
  });
}

PyObject* update(PyObject* self, PyObject* const* arguments, Py_ssize_t count) {
  return with_session(self, [&](Session& session) {
    require(count == 2, "an argument");
    Given given{{}, arguments[1] == Py_True};
    return sort(arguments[0], given) ? session.update(given) : Py_NewRef(Py_None);
  });
}

PyObject* start_from(PyObject* self, PyObject* start) {
  return with_session(self, [&](Session& session) { return session.start_from(start); });
}

PyObject* values(PyObject* self, PyObject* name) {
  return with_session(self, [&](Session& session) { return session.values(name); });
}

PyObject* start(PyObject* self, PyObject*) {
  return with_session(self, [&](Session& session) { return session.start(); });
}

PyObject* configure(PyObject* self, PyObject* settings) {
  int flags[5], steps[4];
  double eps_abs, eps_rel;
  if (!PyArg_ParseTuple(settings, "pppiiiiddpp", flags, flags + 1, flags + 2, steps, steps + 1,
                        steps + 2, steps + 3, &eps_abs, &eps_rel, flags + 3, flags + 4))
    return nullptr;
  return with_session(self, [&](Session& session) {
    session.settings = {bool(flags[0]), bool(flags[1]), bool(flags[2]), steps[0],
                        steps[1],       steps[2],       steps[3],       eps_abs,
                        eps_rel,        bool(flags[3]), bool(flags[4])};
    return Py_NewRef(Py_None);
  });
}

void destroy(PyObject* self) {
  PyTypeObject* type = Py_TYPE(self);
  delete reinterpret_cast<Object*>(self)->session;
  PyObject_Free(self);
  Py_DECREF(reinterpret_cast<PyObject*>(type));
}

// None if the data is invalid.
PyObject* open_session(PyObject*, PyObject* arguments) {
  PyObject *tables, *weights, *patterns, *arrays, *of_start[] = {nullptr, nullptr};
  if (!PyArg_ParseTuple(arguments, "OO!O!O|OO", &tables, &PyDict_Type, &weights, &PyDict_Type,
                        &patterns, &arrays, of_start, of_start + 1))
    return nullptr;
  return guarded([&] {
    Given data;
    require(sort(arrays, data), "an array");
    const auto indices = View<int32_t>::of(of_start[0], NPY_INT32);
    const auto numbers = View<float>::of(of_start[1], NPY_FLOAT);
    const StartArrays start{single(indices.data, indices.size), single(numbers.data, numbers.size)};
    auto session = std::make_unique<Session>(tables, weights, start, patterns, data);
    if (!session->core) return PyErr_Occurred() ? nullptr : Py_NewRef(Py_None);
    PyObject* self = PyType_GenericAlloc(session_type, 0);
    if (self) reinterpret_cast<Object*>(self)->session = session.release();
    return self;
  });
}

template <typename Function>
PyCFunction untyped(Function function) {
  return reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function));
}

// It does what `Workspace.solve` does, for arguments that need no conversion and are valid.
class Shortcut {
 public:
  static inline PyObject *method_in_python, *solution_type;

  static PyObject* call(PyObject* workspace, PyObject* const* values, Py_ssize_t positional,
                        PyObject* keywords) {
    Shortcut shortcut(workspace);
    const Py_ssize_t count = keywords ? PyTuple_Size(keywords) : 0;
    bool is_known = positional == 0;
    for (Py_ssize_t i = 0; i < count && is_known; ++i)
      is_known = shortcut.take(PyTuple_GetItem(keywords, i), values[i]);
    PyObject* solution = is_known ? shortcut.solve() : nullptr;
    if (solution || PyErr_Occurred()) return solution;

    const Owned arguments(PyTuple_New(1 + positional)), by_name(PyDict_New());
    if (!arguments || !by_name) return nullptr;
    for (Py_ssize_t i = 0; i <= positional; ++i)
      PyTuple_SetItem(arguments.get(), i, Py_NewRef(i ? values[i - 1] : workspace));
    for (Py_ssize_t i = 0; i < count; ++i) {
      if (PyDict_SetItem(by_name.get(), PyTuple_GetItem(keywords, i), values[positional + i]))
        return nullptr;
    }
    return PyObject_Call(method_in_python, arguments.get(), by_name.get());
  }

 private:
  enum Name {
    kWarmStart,
    kTimeLimit,
    kKey,
    kOwnLimit,
    kSession,
    kSlices,
    kFlat,
    kLock,
    kUnlock,
    kCount
  };

  static const Names<kCount>& names() {
    static const Names<kCount> names("warm_start", "time_limit", "key", "_time_limit", "_session",
                                     "_slices", "_flat", "_acquire", "_release");
    return names;
  }

  explicit Shortcut(PyObject* workspace) : workspace_(workspace) {}

  Owned own(Name name) const { return attribute(workspace_, names()[name]); }

  bool take(PyObject* name, PyObject* value) {
    if (name == names()[kWarmStart]) return warm_start_ = value;
    if (name == names()[kTimeLimit]) return time_limit_ = value;
    if (name == names()[kKey]) return true;
    const int i = names_of<DataArrays>().index_of(name);
    return i < kArrays && (given_.arrays[i] = value);
  }

  // Null leaves the call to Python, unless an error is set.
  PyObject* solve() const {
    const Owned limit = time_limit_ == Py_None ? own(kOwnLimit) : Owned(Py_NewRef(time_limit_));
    const double seconds = limit && PyFloat_Check(limit.get()) ? PyFloat_AsDouble(limit.get()) : -1;
    const Owned slices = own(kSlices), lock = own(kLock), unlock = own(kUnlock);
    if (!(seconds >= 0) || !slices || !lock || !unlock || !Owned(PyObject_CallNoArgs(lock.get())))
      return nullptr;
    Owned flat;
    if (const Owned session = own(kSession); session && Py_TYPE(session.get()) == session_type) {
      flat.reset(with_session(
          session.get(), [&](Session& own) { return own.solve(given_, warm_start_, seconds); }));
    }
    PyObject* error[3];
    PyErr_Fetch(error, error + 1, error + 2);
    Py_XDECREF(PyObject_CallNoArgs(unlock.get()));
    PyErr_Restore(error[0], error[1], error[2]);
    if (!flat || !PyArray_CheckExact(flat.get())) return nullptr;

    Owned solution(PyType_GenericAlloc(reinterpret_cast<PyTypeObject*>(solution_type), 0));
    const bool has_failed = !solution ||
                            PyObject_SetAttr(solution.get(), names()[kFlat], flat.get()) ||
                            PyObject_SetAttr(solution.get(), names()[kSlices], slices.get());
    return has_failed ? nullptr : solution.release();
  }

  PyObject *workspace_, *warm_start_ = Py_True, *time_limit_ = Py_None;
  Given given_;
};

// The method that stands in for `Workspace.solve`.
PyObject* shortcut(PyObject*, PyObject* arguments) {
  PyObject *owner, *method, *solution_type;
  const char* text;
  if (!PyArg_ParseTuple(arguments, "O!OO!s", &PyType_Type, &owner, &method, &PyType_Type,
                        &solution_type, &text))
    return nullptr;
  static const std::string documentation = text;
  static PyMethodDef definition{"solve", untyped(Shortcut::call), METH_FASTCALL | METH_KEYWORDS,
                                documentation.c_str()};
  Shortcut::method_in_python = Py_NewRef(method);
  Shortcut::solution_type = Py_NewRef(solution_type);
  return PyDescr_NewMethod(reinterpret_cast<PyTypeObject*>(owner), &definition);
}

}  // namespace

bool add_workspace(PyObject* module) {
  static PyMethodDef methods[] = {{"solve", solve, METH_VARARGS},
                                  {"update", untyped(update), METH_FASTCALL},
                                  {"start_from", start_from, METH_O},
                                  {"values", values, METH_O},
                                  {"start", start, METH_NOARGS},
                                  {"configure", configure, METH_O},
                                  {}};
  static PyType_Slot slots[] = {
      {Py_tp_methods, methods}, {Py_tp_dealloc, reinterpret_cast<void*>(destroy)}, {}};
  static PyType_Spec spec{"_kernel.Session", sizeof(Object), 0,
                          Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots};
  static PyMethodDef functions[] = {
      {"open_session", open_session, METH_VARARGS}, {"shortcut", shortcut, METH_VARARGS}, {}};
  session_type = reinterpret_cast<PyTypeObject*>(PyType_FromSpec(&spec));
  return session_type && PyModule_AddFunctions(module, functions) == 0;
}

}  // namespace unrolled_qp
