// An order of elimination, with all that can be known of its factor without forming it.
#pragma once

#include <optional>

#include "pattern.h"

namespace unrolled_qp::analysis {

// The elimination tree. Its columns are in pivot order, so children come before their parents.
struct Tree {
  Indices order;    // the unknown that each pivot eliminates
  Indices parents;  // the number of columns, for a root
  Indices below;    // how many entries each column has below its pivot

  // Nothing if the factor has more than `most_entries`, which also bounds the time.
  static std::optional<Tree> of(const Graph& graph, Indices order, int64_t most_entries);

  // The same factor with its columns in another order, which must keep children first.
  Tree permuted(const Indices& columns) const;
  // Makes each subtree's columns adjacent, with the longest child last.
  Tree in_postorder() const;

  // Marks the columns that depend on the diagonal of any marked unknown.
  Flags reached_from(const Flags& unknowns) const;

  Index size() const { return count(order); }
  int64_t entries() const;
  int64_t work(Index column) const { return int64_t{below[column]} * (below[column] + 1) / 2; }
  int64_t work() const;  // the multiply-adds of one factorisation
};

}  // namespace unrolled_qp::analysis
