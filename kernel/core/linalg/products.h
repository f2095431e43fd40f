// Products with the sparse P and C. A `Value` holds one number of each problem.
#pragma once

#include "../simd/vectors.h"
#include "runs.h"

namespace unrolled_qp {

// The stacked matrix [P; C] by rows.
struct Rows {
  int64_t n, m;
  const int32_t* starts;
  const int32_t* columns;
  const int32_t* by_length;  // P's rows and then C's, each sorted by their number of entries
  Runs of_P, of_C;           // over `by_length`

  static Rows read(TableReader& tables) {
    const int32_t* sizes = tables.take(2);
    const int64_t n = sizes[0], m = sizes[1];
    const int32_t* starts = tables.take(n + m + 1);
    return {n,           m, starts, tables.take(starts[n + m]), tables.take(n + m), Runs(tables),
            Runs(tables)};
  }

  int64_t stored() const { return starts[n + m]; }
};

struct Sum {
  template <typename Value>
  static Value of(Value total, Value term) {
    return total + term;
  }
};

// Of the magnitudes.
struct Largest {
  template <typename Value>
  static Value of(Value total, Value term) {
    return larger(magnitude(term), total);
  }
};

// From u = (x, v), reduces the terms of Px into `of_P`, and those of (C'v, Cx) into `of_C`.
template <typename Reduce, typename Packed, typename Value>
void multiply(const Rows& matrix, Packed values, const Value* u, Value* of_P, Value* of_C) {
  const int32_t *starts = matrix.starts, *columns = matrix.columns, *by_length = matrix.by_length;
  matrix.of_P.each([=](int64_t position, auto length) {
    const int64_t i = by_length[position], first = starts[i];
    of_P[i] = reduce<Reduce>(length,
                             [=](int64_t k) { return values[first + k] * u[columns[first + k]]; });
    of_C[i] = Value{};
  });
  matrix.of_C.each([=](int64_t position, auto length) {
    const int64_t i = by_length[position], first = starts[i];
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
