#include "tree.h"

namespace unrolled_qp::analysis {

// A row of the factor fills the paths in the tree from its given entries up to its pivot.
std::optional<Tree> Tree::of(const Graph& graph, Indices order, int64_t most_entries) {
  const Index size = graph.size();
  const Indices pivot_of = inverse(order);
  Indices parents(size, size), below(size), last_row(size, kNone);
  int64_t entries = size;
  for (Index row = 0; row < size && entries <= most_entries; ++row) {
    last_row[row] = row;
    for (Index p = graph.starts[order[row]], end = graph.starts[order[row] + 1]; p < end; ++p) {
      Index column = pivot_of[graph.neighbours[p]];
      if (column > row) continue;
      for (; last_row[column] != row; column = parents[column]) {
        if (parents[column] == size) parents[column] = row;
        last_row[column] = row;
        ++below[column], ++entries;
      }
    }
  }
  if (entries > most_entries) return std::nullopt;
  return Tree{std::move(order), std::move(parents), std::move(below)};
}

Tree Tree::permuted(const Indices& columns) const {
  const Indices position = inverse(columns);
  Tree moved = *this;
  for (Index column = 0; column < size(); ++column) {
    const Index to = position[column], parent = parents[column];
    moved.order[to] = order[column];
    moved.parents[to] = parent < size() ? position[parent] : parent;
    moved.below[to] = below[column];
  }
  return moved;
}

Tree Tree::in_postorder() const {
  // Each child takes the next stretch of its parent's subtree, the shortest column first.
  Indices subtree(size() + 1, 1), taken(size() + 1), offset(size() + 1), columns(size());
  for (Index child = 0; child < size(); ++child) subtree[parents[child]] += subtree[child];
  for (Index child : sorted_by(up_to(size()), size(), [&](Index j) { return below[j]; })) {
    offset[child] = taken[parents[child]];
    taken[parents[child]] += subtree[child];
  }
  for (Index child = size() - 1; child >= 0; --child) {
    offset[child] += offset[parents[child]];
    columns[offset[child] + subtree[child] - 1] = child;
  }
  return permuted(columns);
}

Flags Tree::reached_from(const Flags& unknowns) const {
  Flags is_reached(size());
  for (Index child = 0; child < size(); ++child) {
    is_reached[child] |= unknowns[order[child]];
    if (parents[child] < size()) is_reached[parents[child]] |= is_reached[child];
  }
  return is_reached;
}

int64_t Tree::entries() const {
  return std::accumulate(below.begin(), below.end(), int64_t{size()});
}

int64_t Tree::work() const {
  int64_t total = 0;
  for (Index column = 0; column < size(); ++column) total += work(column);
  return total;
}

}  // namespace unrolled_qp::analysis
