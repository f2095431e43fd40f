// The stored positions of a system, as a matrix and as a graph.
#pragma once

#include "indices.h"

namespace unrolled_qp::analysis {

// The stacked matrix [P; C] by rows. The unknowns are its rows: the variables, then those of C.
struct Pattern {
  explicit Pattern(Index variables) : n(variables) {}

  // Adds a matrix below. Its `keys` are the flat indices `row * n + column`, in rising order.
  void stack(int64_t rows, const int64_t* keys, int64_t stored);
  Pattern of_P() const;

  Index size() const { return count(starts) - 1; }
  Index length(Index row) const { return starts[row + 1] - starts[row]; }

  Index n;
  Indices starts{0}, columns;
};

// Joins the unknowns that share a stored value. Of P it reads the lower triangle.
struct Graph {
  explicit Graph(const Pattern& pattern);

  Index size() const { return count(diagonal); }
  Index degree(Index unknown) const { return starts[unknown + 1] - starts[unknown]; }

  Index n;
  Indices starts, neighbours;
  Indices sources;   // the stored value behind each neighbour
  Indices diagonal;  // and that on each unknown's diagonal, or kNone
};

}  // namespace unrolled_qp::analysis
