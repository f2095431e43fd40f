// Reading a caller's arrays as the core takes them. A reader that returns false has set no error:
// Python then converts the argument, or says what is wrong with it.
#pragma once

#include <cstring>

#include "../core/workspace.h"
#include "objects.h"

namespace unrolled_qp {
namespace {

// The result is the caller's own memory if that has the right order, and else the reader's.
class VectorReader {
 public:
  explicit VectorReader(int64_t length) : length_(length) {}
  virtual ~VectorReader() = default;

  int64_t length() const { return length_; }

  virtual bool read(PyObject* object, Array& out) {
    if (!PyFloat_Check(object)) return read_vector(object, out);
    std::fill_n(own(out), length_, PyFloat_AsDouble(object));
    return true;
  }

  bool read_vector(PyObject* object, Array& out) {
    PyArrayObject* array = as_array(object, 1, NPY_DOUBLE);
    return array && PyArray_DIM(array, 0) == length_ && read_dense(array, out);
  }

  // What Python has converted.
  bool read_flat(PyObject* object, Array& out) const {
    const auto values = View<double>::of(object, NPY_DOUBLE, kAnyRank);
    out = single(values.data, values.size);
    return values.data && values.size == length_;
  }

 protected:
  double* own(Array& out) {
    values_.resize(length_);
    out = single(values_.data(), length_);
    return values_.data();
  }

  bool read_dense(PyArrayObject* array, Array& out) {
    out = single(PyArray_DATA(array), length_);
    if (!PyArray_IS_C_CONTIGUOUS(array)) copy_row_by_row(array, own(out));
    return true;
  }

 private:
  const int64_t length_;
  std::vector<double> values_;
};

// For `offset`, which is never a vector.
class NumberReader final : public VectorReader {
 public:
  NumberReader() : VectorReader(1) {}
  bool read(PyObject* object, Array& out) override {
    return PyFloat_Check(object) && VectorReader::read(object, out);
  }
};

class MatrixReader final : public VectorReader {
 public:
  // A sparse matrix has `keys`, its sorted flat indices. Those that are not padding are `given`.
  MatrixReader(int64_t rows, int64_t columns, View<int64_t> keys, View<int64_t> given)
      : VectorReader(keys.data ? keys.size : rows * columns),
        rows_(rows),
        columns_(columns),
        keys_(keys),
        given_(given) {}

  bool read(PyObject* object, Array& out) override {
    if (!PyArray_Check(object)) {
      const Compressed matrix(object);
      return matrix && matrix.rows == rows_ && matrix.columns == columns_ &&
             (is_like_last(matrix) || locate(matrix)) && scatter(matrix.values, last_.places, out);
    }
    if (PyArrayObject* array = as_array(object, 2, NPY_DOUBLE)) {
      return PyArray_DIM(array, 0) == rows_ && PyArray_DIM(array, 1) == columns_ &&
             length() == rows_ * columns_ && read_dense(array, out);
    }
    return given_.data && scatter(View<double>::of(object, NPY_DOUBLE), column_by_column(), out);
  }

 private:
  using Places = std::vector<int32_t>;  // of each of the caller's values, among the core's

  bool is_like_last(const Compressed& matrix) const {
    const auto equals = [](const Indices& given, const std::vector<char>& last) {
      return size_t(given.size * given.width) == last.size() &&
             (last.empty() || std::memcmp(given.bytes, last.data(), last.size()) == 0);
    };
    return matrix.is_by_column == last_.is_by_column && equals(matrix.starts, last_.starts) &&
           equals(matrix.indices, last_.indices);
  }

  // False if an entry is outside the pattern. In a CSC or a sorted CSR matrix, each row's entries
  // come from left to right, so a row needs only a cursor.
  bool locate(const Compressed& matrix) {
    const int64_t *first = keys_.data, *end = first + keys_.size;
    std::vector<const int64_t*> cursors(first ? rows_ : 0);
    for (size_t row = 0; row < cursors.size(); ++row)
      cursors[row] = std::lower_bound(row ? cursors[row - 1] : first, end, int64_t(row) * columns_);
    Places places(matrix.values.size);
    const bool fits = matrix.each([&](int64_t entry, int64_t row, int64_t column) {
      const int64_t key = row * columns_ + column;
      if (!first) return places[entry] = key, true;
      const int64_t*& cursor = cursors[row];
      while (cursor < end && *cursor < key) ++cursor;
      places[entry] = cursor - first;
      return cursor < end && *cursor == key;
    });
    const auto copy = [](const Indices& given) {
      return std::vector<char>(given.bytes, given.bytes + given.size * given.width);
    };
    if (fits)
      last_ = {matrix.is_by_column, copy(matrix.starts), copy(matrix.indices), std::move(places)};
    return fits;
  }

  const Places& column_by_column() {
    if (!by_column_.empty()) return by_column_;
    std::vector<int32_t> next(columns_ + 1);
    by_column_.resize(given_.size);
    for (int64_t i = 0; i < given_.size; ++i) ++next[given_.data[i] % columns_ + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (int64_t i = 0, place = 0; i < given_.size; ++i) {
      while (place + 1 < keys_.size && keys_.data[place] < given_.data[i]) ++place;
      by_column_[next[given_.data[i] % columns_]++] = place;
    }
    return by_column_;
  }

  // Duplicate entries add up, as in SciPy.
  bool scatter(View<double> values, const Places& places, Array& out) {
    if (!values.data || values.size != int64_t(places.size())) return false;
    double* to = own(out);
    std::fill_n(to, length(), 0);
    for (int64_t i = 0; i < values.size; ++i) to[places[i]] += values.data[i];
    return true;
  }

  const int64_t rows_, columns_;
  const View<int64_t> keys_, given_;
  Places by_column_;
  struct {
    bool is_by_column;
    std::vector<char> starts, indices;
    Places places;
  } last_{};  // compressed matrix
};

}  // namespace
}  // namespace unrolled_qp
