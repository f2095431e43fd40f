// Sparse products and a quasi-definite LDL'. A `Value` holds one number of each problem.
#pragma once

#include <cstdint>

namespace unrolled_qp {

// The stacked matrix [P; C] by rows.
struct Rows {
  int64_t n, m;
  const int32_t* starts;
  const int32_t* columns;
};

// The factor by columns, in pivot order. A column holds its pivot's inverse, then the entries
// of L D below it.
struct Columns {
  int64_t n, m;
  const int32_t* order;
  const int32_t* starts;
  const int32_t* rows;
};

// For each column j, entries in row j of earlier columns. Each such column updates column j.
struct Updates {
  const int32_t* starts;
  const int32_t* entries;
  const int32_t* columns;
};

// A panel is this many adjacent columns with the same rows below them.
constexpr int kPanel = 4;

struct Elimination {
  const int32_t* sources;  // the stored value that each entry starts from, or -1
  Updates dense;           // at a panel's first column: the columns that have all its rows
  Updates scattered;       // all others
  double tiny_pivot, repaired_pivot;
};

struct Sum {
  template <typename Value>
  static void include(Value& total, const Value& term) {
    total += term;
  }
};

struct Largest {
  template <typename Value>
  static void include(Value& total, const Value& term) {
    total = term > total ? term : total;
    total = -term > total ? -term : total;
  }
};

// From u = (x, v), reduces the terms of Px, C'v and Cx into `out`, in that order.
template <typename Reduce, typename Packed, typename Value>
void multiply(const Rows& matrix, Packed values, const Value* u, Value* out) {
  const auto [n, m, starts, columns] = matrix;
  Value* Ctv = out + n;
  for (int64_t i = 0; i < n; ++i) {
    Value total{};
    for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) {
      Reduce::include(total, values[p] * u[columns[p]]);
    }
    out[i] = total;
    Ctv[i] = Value{};
  }
  for (int64_t i = n; i < n + m; ++i) {
    Value total{};
    const Value v = u[i];
    for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) {
      const Value value = values[p];
      const int64_t j = columns[p];
      Reduce::include(total, value * u[j]);
      Reduce::include(Ctv[j], value * v);
    }
    out[n + i] = total;
  }
}

// u[row] * u[column] for each stored entry.
template <typename Packed, typename Value>
void outer(const Rows& matrix, const Value* u, Packed out) {
  const auto [n, m, starts, columns] = matrix;
  for (int64_t i = 0; i < n + m; ++i) {
    for (int64_t p = starts[i], end = starts[i + 1]; p < end; ++p) {
      out.set(p, u[i] * u[columns[p]]);
    }
  }
}

// Subtracts `count` columns' updates from kRows rows of a panel, accumulating in registers.
template <int kRows, typename Packed, typename Value>
void update_tile(Packed factor, const int32_t* entries, const Value* weights, int64_t count,
                 int64_t offset, const int32_t* rows, Value* panel, int64_t size) {
  Value sums[kRows][kPanel] = {};
  for (int64_t k = 0; k < count; ++k) {
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      const Value entry = factor[entries[k] + offset + r];
#pragma GCC unroll 4
      for (int c = 0; c < kPanel; ++c) sums[r][c] += entry * weights[k * kPanel + c];
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
    for (int c = 0; c < kPanel; ++c) panel[c * size + rows[offset + r]] -= sums[r][c];
  }
}

// Applies the dense updates to the panel that starts at column j.
template <typename Packed, typename Value>
void update_panel(const Columns& shape, const Updates& dense, int64_t j, Packed factor,
                  Value* weights, Value* panel) {
  const int64_t first = dense.starts[j], count = dense.starts[j + 1] - first;
  const int64_t size = shape.n + shape.m, length = shape.starts[j + 1] - shape.starts[j];
  const int32_t *entries = dense.entries + first, *rows = shape.rows + shape.starts[j];
  for (int64_t k = 0; k < count; ++k) {
    const Value inverse = factor[shape.starts[dense.columns[first + k]]];
    for (int c = 0; c < kPanel; ++c) weights[k * kPanel + c] = factor[entries[k] + c] * inverse;
  }
  int64_t r = 0;
  for (; r + 4 <= length; r += 4) {
    update_tile<4>(factor, entries, weights, count, r, rows, panel, size);
  }
  for (; r < length; ++r) update_tile<1>(factor, entries, weights, count, r, rows, panel, size);
}

// Left-looking LDL' without pivoting, for diagonals = (a, d). The pivot of a variable must be
// positive and that of a row negative: any other is replaced and counted in the result.
// `work` holds 2 * kPanel * (n + m) values.
template <typename Scalar, typename Packed, typename Value>
Value decompose(const Columns& shape, const Elimination& plan, Packed values,
                const Value* diagonals, Value* work, Packed factor) {
  const auto [n, m, order, starts, rows] = shape;
  const auto [sources, dense, scattered, tiny, replacement] = plan;
  const int64_t size = n + m;
  const Value zero{}, least = zero + Scalar(replacement);
  Value repairs = zero;
  for (int64_t first = 0, width; first < size; first += width) {
    width = dense.starts[first] < dense.starts[first + 1] ? kPanel : 1;
    for (int64_t c = 0; c < width; ++c) {
      for (int64_t p = starts[first + c], end = starts[first + c + 1]; p < end; ++p) {
        work[c * size + rows[p]] = sources[p] < 0 ? zero : values[sources[p]];
      }
    }
    if (width == kPanel) update_panel(shape, dense, first, factor, work + kPanel * size, work);

    Value* column = work;
    for (int64_t j = first; j < first + width; ++j, column += size) {
      for (int64_t e = scattered.starts[j], last = scattered.starts[j + 1]; e < last; ++e) {
        const int64_t k = scattered.columns[e], from = scattered.entries[e], to = starts[k + 1];
        const Value weight = factor[from] * factor[starts[k]];
        for (int64_t p = from; p < to; ++p) column[rows[p]] -= weight * factor[p];
      }
      const int64_t begin = starts[j], end = starts[j + 1];
      for (int64_t p = begin + 1; p < end; ++p) factor.set(p, column[rows[p]]);

      const Scalar sign = order[j] < n ? 1 : -1;
      const Value pivot = sign * column[j] + diagonals[order[j]];
      const Value repaired = -pivot > least ? -pivot : least;
      repairs += pivot > Scalar(tiny) ? zero : zero + 1;
      factor.set(begin, sign / (pivot > Scalar(tiny) ? pivot : repaired));
    }
  }
  return repairs;
}

// Overwrites the right-hand side `u` with the solution. `w` is workspace.
template <typename Packed, typename Value>
void substitute(const Columns& shape, Packed factor, Value* u, Value* w) {
  const auto [n, m, order, starts, rows] = shape;
  for (int64_t j = 0; j < n + m; ++j) w[j] = u[order[j]];
  for (int64_t j = 0; j < n + m; ++j) {
    const Value weight = w[j] * factor[starts[j]];
    for (int64_t p = starts[j] + 1, end = starts[j + 1]; p < end; ++p) {
      w[rows[p]] -= weight * factor[p];
    }
  }
  for (int64_t j = n + m - 1; j >= 0; --j) {
    Value total = w[j];
    for (int64_t p = starts[j + 1] - 1, begin = starts[j]; p > begin; --p) {
      total -= factor[p] * w[rows[p]];
    }
    u[order[j]] = w[j] = total * factor[starts[j]];
  }
}

}  // namespace unrolled_qp
