// Choosing the order of elimination.
#pragma once

#include "tree.h"

namespace unrolled_qp::analysis {

// For a factorisation in which any diagonal may be new. Nothing if the factor is large.
std::optional<Tree> best_tree(const Graph& graph);

// For a few factorisations between which only the diagonals of the marked unknowns change. Nothing
// if the constant block, which they all share, would be small.
std::optional<Tree> tree_for_steps(const Graph& graph, const Tree& best, const Flags& varies);

}  // namespace unrolled_qp::analysis
