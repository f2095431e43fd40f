// Products with the sparse P and C. A `Value` holds one number of each problem.
#pragma once

#include "dense.h"
#include "tables.h"

namespace unrolled_qp {

// Reduces the terms of row i times x, in a single problem.
template <typename Reduce, typename T>
T row_times(const Rows& matrix, int64_t i, const T* values, const T* x) {
  const int64_t first = matrix.starts[i], length = matrix.starts[i + 1] - first;
  const int32_t* columns = matrix.columns + first;
  if (matrix.is_dense(i)) return dot<Reduce>(values + first, x + columns[0], length);
  return reduce<Reduce>(length, [=](int64_t k) { return values[first + k] * x[columns[k]]; });
}

// Reduces row i times `weight` into `to`, in a single problem.
template <typename Reduce, typename T>
[[gnu::always_inline]] inline void add_row(const Rows& matrix, int64_t i, const T* values, T weight,
                                           T* to) {
  if (weight == 0) return;
  const int64_t first = matrix.starts[i], length = matrix.starts[i + 1] - first;
  const int32_t* columns = matrix.columns + first;
  if (matrix.is_dense(i))
    return add_multiple<Reduce>(to + columns[0], weight, values + first, length);
  for (int64_t k = 0; k < length; ++k)
    to[columns[k]] = Reduce::of(to[columns[k]], weight * values[first + k]);
}

// Row i's share of `multiply` in SIMD loops, if it is dense and the values are a single problem's.
template <typename Reduce, typename Packed, typename Value>
bool multiply_if_dense(const Rows& matrix, int64_t i, Packed values, const Value* u, Value* to) {
  if constexpr (std::is_pointer_v<Packed> && std::is_floating_point_v<Value>) {
    if (!matrix.is_dense(i)) return false;
    to[i] = row_times<Reduce>(matrix, i, values, u);
    if (i >= matrix.n) add_row<Reduce>(matrix, i, values, u[i], to);
    return true;
  }
  return false;
}

// From u = (x, v), reduces the terms of Px into `of_P`, and those of (C'v, Cx) into `of_C`.
template <typename Reduce, typename Packed, typename Value>
void multiply(const Rows& matrix, Packed values, const Value* u, Value* of_P, Value* of_C) {
  const int32_t *starts = matrix.starts, *columns = matrix.columns, *by_length = matrix.by_length;
  matrix.of_P.each([=, &matrix](int64_t position, auto length) {
    const int64_t i = by_length[position], first = starts[i];
    of_C[i] = Value{};
    if (is_long(length) && multiply_if_dense<Reduce>(matrix, i, values, u, of_P)) return;
    of_P[i] = reduce<Reduce>(length,
                             [=](int64_t k) { return values[first + k] * u[columns[first + k]]; });
  });
  matrix.of_C.each([=, &matrix](int64_t position, auto length) {
    const int64_t i = by_length[position], first = starts[i];
    if (is_long(length) && multiply_if_dense<Reduce>(matrix, i, values, u, of_C)) return;
    of_C[i] = reduce<Reduce>(length, [=, v = u[i]](int64_t k) {
      const Value value = values[first + k];
      const int64_t j = columns[first + k];
      of_C[j] = Reduce::of(of_C[j], value * v);
      return value * u[j];
    });
  });
}

// Calls `use(entry, u[row] * u[column])` for each stored entry.
template <typename Value, typename Use>
void outer(const Rows& matrix, const Value* u, Use use) {
  const int32_t *starts = matrix.starts, *columns = matrix.columns;
  for (int64_t i = 0, size = matrix.n + matrix.m; i < size; ++i) {
    const Value of_row = u[i];
    for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) use(p, of_row * u[columns[p]]);
  }
}

}  // namespace unrolled_qp
