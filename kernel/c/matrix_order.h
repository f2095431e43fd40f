// Callers give a sparse matrix column by column, and the core stores it row by row.
#pragma once

#include <numeric>
#include <vector>

#include "../core/workspace.h"

namespace unrolled_qp {

class MatrixOrder {
 public:
  // For the rows from `first` up to `last` of [P; G; A].
  MatrixOrder(const Rows& matrix, int64_t first, int64_t last, bool is_sparse)
      : stored_(matrix.starts[last] - matrix.starts[first]) {
    if (!is_sparse) return;
    const int32_t* columns = matrix.columns + matrix.starts[first];
    std::vector<int32_t> next_in_column(matrix.n + 1);
    for (int64_t p = 0; p < stored_; ++p) ++next_in_column[columns[p] + 1];
    std::partial_sum(next_in_column.begin(), next_in_column.end(), next_in_column.begin());
    sources_.resize(stored_);
    by_rows_.resize(stored_);
    for (int64_t p = 0; p < stored_; ++p) sources_[p] = next_in_column[columns[p]]++;
  }

  // The result lasts until the next call.
  Array by_rows(const double* values) {
    if (!values || sources_.empty()) return single(values, stored_);
    for (int64_t p = 0; p < stored_; ++p) by_rows_[p] = values[sources_[p]];
    return single(by_rows_.data(), stored_);
  }

 private:
  int64_t stored_;
  std::vector<int32_t> sources_;
  std::vector<double> by_rows_;
};

}  // namespace unrolled_qp
