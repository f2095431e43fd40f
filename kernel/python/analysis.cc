// The symbolic analysis, for kkt/native/tables.py and engine/fused/tables.py. A matrix is given by
// its pattern's keys, and tables come back as one packed array, or None for a large factor.
#include <cmath>

#include "../core/analysis/tables.h"
#include "binding.h"

namespace unrolled_qp {
namespace {

using analysis::Index;
using analysis::Pattern;
using analysis::TableList;

template <typename Item>
std::pair<const Item*, int64_t> contents(PyObject* object, int type) {
  auto* array = reinterpret_cast<PyArrayObject*>(object);
  if (!PyArray_Check(object) || !PyArray_EquivTypenums(PyArray_TYPE(array), type) ||
      !PyArray_ISCARRAY_RO(array))
    throw std::invalid_argument("Expected a contiguous array, of int64 keys or of int32 tables.");
  return {static_cast<const Item*>(PyArray_DATA(array)), PyArray_SIZE(array)};
}

Pattern stacked(int n, std::initializer_list<std::pair<int, PyObject*>> matrices) {
  Pattern pattern(n);
  for (const auto& [rows, object] : matrices) {
    const auto [keys, stored] = contents<int64_t>(object, NPY_INT64);
    pattern.stack(rows, keys, stored);
  }
  return pattern;
}

std::optional<TableList> unpacked(PyObject* object) {
  if (object == Py_None) return std::nullopt;
  const auto [packed, size] = contents<Index>(object, NPY_INT32);
  return analysis::unpack(packed, size);
}

PyObject* as_python(bool flag) { return PyBool_FromLong(flag); }

PyObject* as_python(const std::optional<TableList>& tables) {
  if (!tables) Py_RETURN_NONE;
  npy_intp size = analysis::packed_size(*tables);
  PyObject* object = PyArray_SimpleNew(1, &size, NPY_INT32);
  if (!object) return nullptr;
  auto* array = reinterpret_cast<PyArrayObject*>(object);
  analysis::pack(*tables, static_cast<Index*>(PyArray_DATA(array)));
  PyArray_CLEARFLAGS(array, NPY_ARRAY_WRITEABLE);  // since caches share it
  return object;
}

template <typename Work>
auto without_gil(Work work) {
  const WithoutGil released(INFINITY);
  return work();
}

template <auto kAnalyse>
PyObject* of_structure(PyObject*, PyObject* arguments) {
  int n, m;
  PyObject *P, *C;
  if (!PyArg_ParseTuple(arguments, "iOiO", &n, &P, &m, &C)) return nullptr;
  return guarded([&] {
    const Pattern pattern = stacked(n, {{n, P}, {m, C}});
    return as_python(without_gil([&] { return kAnalyse(pattern); }));
  });
}

PyObject* structure_tables(PyObject*, PyObject* arguments) {
  int n, g, p, of_variables, of_G, of_A;
  PyObject *P, *G, *A, *varies, *system = Py_None, *cost = Py_None;
  if (!PyArg_ParseTuple(arguments, "iOiOiOO|OO", &n, &P, &g, &G, &p, &A, &varies, &system, &cost) ||
      (varies != Py_None && !PyArg_Parse(varies, "(ppp)", &of_variables, &of_G, &of_A)))
    return nullptr;
  return guarded([&] {
    analysis::Request request{
        stacked(n, {{n, P}, {g, G}, {p, A}}), g, {}, unpacked(system), unpacked(cost)};
    if (varies != Py_None) request.varies = {of_variables != 0, of_G != 0, of_A != 0};
    return as_python(without_gil([&] { return analysis::structure_tables(std::move(request)); }));
  });
}

}  // namespace

bool add_analysis(PyObject* module) {
  static PyMethodDef functions[] = {
      {"is_large", of_structure<analysis::is_large>, METH_VARARGS, "(n, P, m, C)"},
      {"matrix_rows", of_structure<analysis::matrix_rows>, METH_VARARGS, "(n, P, m, C)"},
      {"factor_columns", of_structure<analysis::factor_columns>, METH_VARARGS, "(n, P, m, C)"},
      {"structure_tables", structure_tables, METH_VARARGS,
       "(n, P, g, G, p, A, varies, large_system=None, large_cost=None)"},
      {}};
  return PyModule_AddFunctions(module, functions) == 0;
}

}  // namespace unrolled_qp
