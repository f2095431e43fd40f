// Views of Python's objects: names, NumPy's arrays and SciPy's compressed matrices. One that does
// not fit gives an empty view and sets no error, since Python can then convert it or explain.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <memory>
#include <numeric>
#include <vector>

#include "binding.h"

namespace unrolled_qp {
namespace {

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

template <int kCount>
struct Names {
  PyObject* interned[kCount];

  template <typename... Text>
  explicit Names(Text... texts) : interned{PyUnicode_InternFromString(texts)...} {}

  PyObject* operator[](int index) const { return interned[index]; }

  // `kCount` for any other name.
  int index_of(PyObject* name) const {
    PyObject* const* found = std::find(interned, interned + kCount, name);
    if (found == interned + kCount && PyUnicode_Check(name)) {  // it may not be interned
      found = std::find_if(interned, found,
                           [&](PyObject* own) { return PyUnicode_Compare(own, name) == 0; });
    }
    return found - interned;
  }
};

inline Owned attribute(PyObject* object, PyObject* name) {
  Owned found(PyErr_Occurred() ? nullptr : PyObject_GetAttr(object, name));
  if (!found && PyErr_ExceptionMatches(PyExc_Exception)) PyErr_Clear();
  return found;
}

constexpr int kAnyRank = -1;

// Null for a subclass too, such as a masked array.
inline PyArrayObject* as_array(PyObject* object, int rank, int type) {
  if (!object || !PyArray_CheckExact(object)) return nullptr;
  auto* array = reinterpret_cast<PyArrayObject*>(object);
  const bool fits = (rank == kAnyRank || PyArray_NDIM(array) == rank) &&
                    PyArray_TYPE(array) == type && PyArray_ISBEHAVED_RO(array);
  return fits ? array : nullptr;
}

template <typename Entry>
Entry* entries(PyObject* array) {
  return static_cast<Entry*>(PyArray_DATA(reinterpret_cast<PyArrayObject*>(array)));
}

// Of a float64 vector or matrix with any strides.
inline void copy_row_by_row(PyArrayObject* array, double* to) {
  const char* first = PyArray_BYTES(array);
  const int last = PyArray_NDIM(array) - 1;
  const int64_t rows = last ? PyArray_DIM(array, 0) : 1, columns = PyArray_DIM(array, last);
  const int64_t down = PyArray_STRIDE(array, 0), along = PyArray_STRIDE(array, last);
  if (PyArray_IS_C_CONTIGUOUS(array)) {
    std::copy_n(reinterpret_cast<const double*>(first), rows * columns, to);
    return;
  }
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t column = 0; column < columns; ++column)
      *to++ = *reinterpret_cast<const double*>(first + row * down + column * along);
  }
}

// The memory of a row-major array.
template <typename Entry>
struct View {
  const Entry* data = nullptr;
  int64_t size = 0;

  static View of(PyObject* object, int type, int rank = 1) {
    PyArrayObject* array = as_array(object, rank, type);
    if (!array || !PyArray_IS_C_CONTIGUOUS(array)) return {};
    return {entries<Entry>(object), PyArray_SIZE(array)};
  }
};

// SciPy's have 32 or 64 bits.
struct Indices {
  const char* bytes = nullptr;
  int64_t size = 0, width = 0;

  static Indices of(PyObject* object) {
    if (const auto narrow = View<int32_t>::of(object, NPY_INT32); narrow.data)
      return {reinterpret_cast<const char*>(narrow.data), narrow.size, 4};
    const auto wide = View<int64_t>::of(object, NPY_INT64);
    return {reinterpret_cast<const char*>(wide.data), wide.size, 8};
  }

  int64_t operator[](int64_t i) const {
    return width == 4 ? reinterpret_cast<const int32_t*>(bytes)[i]
                      : reinterpret_cast<const int64_t*>(bytes)[i];
  }
};

// A CSR or CSC matrix of float64.
class Compressed {
 public:
  explicit Compressed(PyObject* matrix) {
    static const Names<5> names("format", "shape", "indptr", "indices", "data");
    for (int i = 0; i < 5; ++i) {
      if (!(parts_[i] = attribute(matrix, names[i]))) return;
    }
    PyObject *format = parts_[0].get(), *shape = parts_[1].get();
    if (!PyUnicode_Check(format) || !PyTuple_Check(shape) || PyTuple_Size(shape) != 2) return;
    is_by_column = PyUnicode_CompareWithASCIIString(format, "csc") == 0;
    if (!is_by_column && PyUnicode_CompareWithASCIIString(format, "csr") != 0) return;
    rows = length(PyTuple_GetItem(shape, 0)), columns = length(PyTuple_GetItem(shape, 1));
    starts = Indices::of(parts_[2].get()), indices = Indices::of(parts_[3].get());
    values = View<double>::of(parts_[4].get(), NPY_DOUBLE);
    is_read_ = rows >= 0 && columns >= 0 && values.data && indices.bytes &&
               indices.size == values.size && starts.size == lines() + 1 && starts[0] == 0 &&
               starts[lines()] == values.size;
  }

  explicit operator bool() const { return is_read_; }

  // Calls `visit(entry, row, column)` while it returns true. False too for an index out of range.
  template <typename Visit>
  bool each(Visit visit) const {
    const int64_t across = is_by_column ? rows : columns;
    for (int64_t line = 0, entry = 0; line < lines(); ++line) {
      const int64_t end = starts[line + 1];
      if (end < entry || end > values.size) return false;
      for (; entry < end; ++entry) {
        const int64_t index = indices[entry];
        if (index < 0 || index >= across) return false;
        if (!visit(entry, is_by_column ? index : line, is_by_column ? line : index)) return false;
      }
    }
    return true;
  }

  bool is_by_column = false;
  int64_t rows = 0, columns = 0;
  Indices starts, indices;
  View<double> values;

 private:
  int64_t lines() const { return is_by_column ? columns : rows; }

  // Negative if it is no length that the kernel could index.
  static int64_t length(PyObject* item) {
    int overflow;
    const int64_t value = PyLong_Check(item) ? PyLong_AsLongLongAndOverflow(item, &overflow) : -1;
    return value <= INT32_MAX ? value : -1;
  }

  Owned parts_[5];
  bool is_read_ = false;
};

}  // namespace
}  // namespace unrolled_qp
