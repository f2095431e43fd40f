#include "orders.h"

#include "../generated/constants.h"
#include "minimum_degree.h"

namespace unrolled_qp::analysis {
namespace {

constexpr int kUsualSteps = 6;
constexpr double kLeastConstantShare = 0.2;  // of the factor's entries

bool has_full_P(const Graph& graph) {
  for (Index variable = 0; variable < graph.n; ++variable) {
    // Neighbours rise, so the other variables come first.
    const Index others = graph.n - 1, last = graph.starts[variable] + others - 1;
    if (graph.degree(variable) < others || (others > 0 && graph.neighbours[last] >= graph.n))
      return false;
  }
  return true;
}

Indices rows_then_variables(const Graph& graph) {
  return sorted_by(up_to(graph.size()), 2, [&](Index unknown) { return unknown < graph.n; });
}

// The known order with some unknowns moved to its front. Nothing if that changes nothing, or
// doubles the fill.
template <typename IsFirst>
std::optional<Tree> with_first(const Graph& graph, const Tree& known, IsFirst is_first) {
  Indices order = sorted_by(known.order, 2, [&](Index unknown) { return !is_first(unknown); });
  if (order == known.order) return std::nullopt;
  return Tree::of(graph, std::move(order), 2 * known.entries());
}

int64_t cost_of_steps(const Tree& tree, const Flags& varies) {
  const Flags is_late = tree.reached_from(varies);
  int64_t cost = 4 * kUsualSteps * tree.entries();  // of the triangular solves
  for (Index column = 0; column < tree.size(); ++column)
    cost += (is_late[column] ? kUsualSteps : 1) * (tree.work(column) + 3 * tree.below[column]);
  return cost;
}

}  // namespace

std::optional<Tree> best_tree(const Graph& graph) {
  // A row only joins variables, so under a full P this order has no fill.
  if (has_full_P(graph)) return Tree::of(graph, rows_then_variables(graph), kLargeFactor);

  std::optional<Indices> order = minimum_degree(graph, kLargeFactor);
  std::optional<Tree> best;
  if (order) best = Tree::of(graph, std::move(*order), kLargeFactor);
  if (!best) return std::nullopt;
  best = best->in_postorder();

  // Minimum degree misjudges dense rows, so eliminating the rows first is tried too.
  auto other = with_first(graph, *best, [&](Index unknown) { return unknown >= graph.n; });
  if (other && other->work() < float64::kRowsFirstWork * best->work()) return other;
  return best;
}

std::optional<Tree> tree_for_steps(const Graph& graph, const Tree& best, const Flags& varies) {
  auto tree = with_first(graph, best, [&](Index unknown) { return !varies[unknown]; });
  if (!tree || cost_of_steps(*tree, varies) >= cost_of_steps(best, varies)) tree = best;

  const Flags is_late = tree->reached_from(varies);
  int64_t kept = 0;
  for (Index column = 0; column < tree->size(); ++column)
    kept += is_late[column] ? 0 : tree->below[column];
  if (kept <= kLeastConstantShare * (tree->entries() - tree->size())) return std::nullopt;
  return tree;
}

}  // namespace unrolled_qp::analysis
