#include "pattern.h"

#include <limits>
#include <stdexcept>

namespace unrolled_qp::analysis {

void Pattern::stack(int64_t rows, const int64_t* keys, int64_t stored) {
  constexpr int64_t kMost = std::numeric_limits<Index>::max() - 2;
  if (n < 0 || rows < 0 || rows > kMost - size() || stored > kMost - count(columns))
    throw std::invalid_argument("The matrices have too many rows or entries for 32-bit indices.");
  const int64_t first = count(columns);
  columns.resize(first + stored);
  starts.reserve(starts.size() + rows);
  int64_t k = 0;
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t least = row * n; k < stored && least <= keys[k] && keys[k] < (row + 1) * n; ++k) {
      columns[first + k] = keys[k] - row * n;
      least = keys[k] + 1;
    }
    starts.push_back(first + k);
  }
  if (k < stored)
    throw std::invalid_argument("A pattern's keys must be sorted, distinct and inside its shape.");
}

Pattern Pattern::of_P() const {
  Pattern P(n);
  P.starts.assign(starts.begin(), starts.begin() + n + 1);
  P.columns.assign(columns.begin(), columns.begin() + starts[n]);
  return P;
}

Graph::Graph(const Pattern& pattern)
    : n(pattern.n), starts(pattern.size() + 1), diagonal(pattern.size(), kNone) {
  const Indices& columns = pattern.columns;
  Indices ends(size());  // of the part of each row that is left of the diagonal
  for (Index row = 0; row < size(); ++row) {
    Index p = pattern.starts[row];
    const Index end = pattern.starts[row + 1];
    for (; p < end && columns[p] < row; ++p) ++starts[columns[p] + 1];
    if (p < end && columns[p] == row) diagonal[row] = p;
    starts[row + 1] = p - pattern.starts[row];
    ends[row] = p;
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  neighbours.resize(starts.back());
  sources.resize(starts.back());
  Indices next(size());
  for (Index row = 0; row < size(); ++row) {
    Index own = starts[row];
    for (Index p = pattern.starts[row], end = ends[row]; p < end; ++p, ++own) {
      const Index column = columns[p], mirrored = next[column]++;
      neighbours[own] = column, sources[own] = p;
      neighbours[mirrored] = row, sources[mirrored] = p;
    }
    next[row] = own;
  }
}

}  // namespace unrolled_qp::analysis
