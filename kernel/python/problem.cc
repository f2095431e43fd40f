// A shortcut for `QP`'s usual arguments, which problem/plain.py describes. It accepts less than
// Python does and explains nothing, so the rules and the messages stay in one place.
#include <cmath>
#include <limits>

#include "objects.h"

namespace unrolled_qp {
namespace {

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kLargest = 1e18;      // valid in every array, also once rounded to float32
constexpr double kAsymmetry = 0.5e-5;  // half of SYMMETRY_OF_PRODUCTS

// A copy, row by row. A sparse matrix has keys.
struct Copy {
  Owned values, keys;
  int64_t rows = 0, columns = 0;

  explicit operator bool() const { return bool(values); }
  int64_t size() const { return PyArray_SIZE(reinterpret_cast<PyArrayObject*>(values.get())); }
  double* begin() const { return entries<double>(values.get()); }
  double* end() const { return begin() + size(); }

  bool is_within(double low, double high) const {
    int64_t count = 0;
    for (double value : *this) count += (value >= low) & (value <= high);
    return count == size();
  }
};

Owned allocate(std::initializer_list<npy_intp> shape, int type = NPY_DOUBLE) {
  Owned array(PyArray_SimpleNew(shape.size(), shape.begin(), type));
  if (!array) throw std::bad_alloc();
  return array;
}

// `absent` fills it if `object` is null.
Copy vector(PyObject* object, Owned room, double absent = 0) {
  Copy copy{std::move(room)};
  if (PyArrayObject* array = as_array(object, 1, NPY_DOUBLE)) {
    if (PyArray_DIM(array, 0) != copy.size()) return {};
    copy_row_by_row(array, copy.begin());
  } else if (!object || PyFloat_Check(object) || PyLong_CheckExact(object)) {
    const double value = object ? PyFloat_AsDouble(object) : absent;
    if (PyErr_Occurred()) return PyErr_Clear(), Copy{};
    std::fill(copy.begin(), copy.end(), value);
  } else {
    return {};
  }
  return copy;
}

// A counting sort by rows. It refuses duplicates, and a CSR matrix that is not sorted.
Copy sparse_matrix(const Compressed& matrix) {
  const int64_t rows = matrix.rows, columns = matrix.columns, stored = matrix.values.size;
  Copy copy{allocate({stored}), allocate({stored}, NPY_INT64), rows, columns};
  int64_t* keys = entries<int64_t>(copy.keys.get());
  double* values = copy.begin();
  std::vector<int64_t> next(rows + 1);
  if (!matrix.each([&](int64_t, int64_t row, int64_t) { return ++next[row + 1]; })) return {};
  std::partial_sum(next.begin(), next.end(), next.begin());
  matrix.each([&](int64_t entry, int64_t row, int64_t column) {
    keys[next[row]] = row * columns + column;
    values[next[row]++] = matrix.values.data[entry];
    return true;
  });
  const bool is_sorted =
      std::adjacent_find(keys, keys + stored, std::greater_equal()) == keys + stored;
  return is_sorted ? std::move(copy) : Copy{};
}

Copy matrix(PyObject* object, int64_t columns) {
  if (!object) return {allocate({0, columns}), nullptr, 0, columns};
  if (PyArrayObject* array = as_array(object, 2, NPY_DOUBLE)) {
    const int64_t rows = PyArray_DIM(array, 0);
    if (PyArray_DIM(array, 1) != columns) return {};
    Copy copy{allocate({rows, columns}), nullptr, rows, columns};
    copy_row_by_row(array, copy.begin());
    return copy;
  }
  const Compressed given(object);
  return given && given.columns == columns ? sparse_matrix(given) : Copy{};
}

// In its pattern too.
bool is_symmetric(const Copy& P) {
  const int64_t n = P.rows, stored = P.size();
  const double* values = P.begin();
  std::vector<double> roots(n);
  const auto match = [&](int64_t entry, int64_t mirror, int64_t row, int64_t column) {
    return std::abs(values[entry] - values[mirror]) <= kAsymmetry * roots[row] * roots[column];
  };
  if (!P.keys) {
    bool matches = true;
    for (int64_t row = 0; row < n; ++row) {
      roots[row] = std::sqrt(std::abs(values[row * (n + 1)]));
      for (int64_t column = 0; column < row; ++column)
        matches &= match(row * n + column, column * n + row, row, column);
    }
    return matches;
  }
  // The mirror images of a column's entries come one after another in that row.
  const int64_t* keys = entries<int64_t>(P.keys.get());
  std::vector<int64_t> next(n + 1, stored);
  for (int64_t row = 0, entry = 0; row < n; ++row) {
    for (next[row] = entry; entry < stored && keys[entry] < (row + 1) * n; ++entry) {
      if (keys[entry] == row * (n + 1)) roots[row] = std::sqrt(std::abs(values[entry]));
    }
  }
  for (int64_t row = 0, entry = 0; entry < stored; ++entry) {
    while (keys[entry] >= (row + 1) * n) ++row;
    const int64_t column = keys[entry] - row * n, mirror = next[column]++;
    if (mirror >= stored || keys[mirror] != column * n + row || !match(entry, mirror, row, column))
      return false;
  }
  return true;
}

bool are_bounds(const Copy& lower, const Copy& upper) {
  return (!lower || lower.is_within(-kInf, kLargest)) &&
         (!upper || upper.is_within(-kLargest, kInf)) &&
         (!lower || !upper ||
          std::equal(lower.begin(), lower.end(), upper.begin(), std::less_equal()));
}

PyObject* read(PyObject* arguments) {
  enum { P, q, G, h, A, b, lb, ub, h_lower, offset, kCount };
  static const Names<kCount> names("P", "q", "G", "h", "A", "b", "lb", "ub", "h_lower", "offset");
  PyObject *given[kCount] = {}, *name, *value;
  Owned kept[kCount];  // since reading a sparse matrix runs Python
  for (Py_ssize_t next = 0; PyDict_Next(arguments, &next, &name, &value);) {
    const int i = names.index_of(name);
    if (i == kCount) return nullptr;
    if (value != Py_None) kept[i].reset(given[i] = Py_NewRef(value));
  }
  PyArrayObject* cost = as_array(given[q], 1, NPY_DOUBLE);
  if (!cost || !given[P] || !given[G] != !(given[h] || given[h_lower]) || !given[A] != !given[b] ||
      (given[offset] && PyArray_Check(given[offset])))
    return nullptr;

  const int64_t n = PyArray_DIM(cost, 0);
  Copy copies[kCount];
  for (int i : {P, G, A}) {
    if (!(copies[i] = matrix(given[i], n))) return nullptr;
  }
  const int64_t m = copies[G].rows, p = copies[A].rows;
  for (auto [i, length] : {std::pair{q, n}, {h, m}, {b, p}, {lb, n}, {ub, n}, {h_lower, m}}) {
    if (i >= lb && !given[i]) continue;
    if (!(copies[i] = vector(given[i], allocate({length}), kInf))) return nullptr;
  }
  copies[offset] = vector(given[offset], allocate({}));
  for (int i : {P, q, G, A, b, offset}) {
    if (!copies[i] || !copies[i].is_within(-kLargest, kLargest)) return nullptr;
  }
  if (n == 0 || copies[P].rows != n || !is_symmetric(copies[P]) ||
      !are_bounds(copies[lb], copies[ub]) || !are_bounds(copies[h_lower], copies[h]))
    return nullptr;

  const Owned arrays(PyDict_New()), keys(PyDict_New());
  if (!arrays || !keys) return nullptr;
  for (int i = 0; i < kCount; ++i) {
    if (copies[i] && PyDict_SetItem(arrays.get(), names[i], copies[i].values.get())) return nullptr;
    if (copies[i].keys && PyDict_SetItem(keys.get(), names[i], copies[i].keys.get()))
      return nullptr;
  }
  return PyTuple_Pack(2, arrays.get(), keys.get());
}

PyObject* plain_problem(PyObject*, PyObject* arguments) {
  PyObject* found = guarded([&] { return PyDict_Check(arguments) ? read(arguments) : nullptr; });
  return found || PyErr_Occurred() ? found : Py_NewRef(Py_None);
}

}  // namespace

bool add_problem(PyObject* module) {
  static PyMethodDef functions[] = {{"plain_problem", plain_problem, METH_O}, {}};
  return PyModule_AddFunctions(module, functions) == 0;
}

}  // namespace unrolled_qp
