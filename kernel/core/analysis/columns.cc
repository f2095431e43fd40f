#include "columns.h"

#include <algorithm>
#include <array>

#include "../linalg/tables.h"

namespace unrolled_qp::analysis {
namespace {

constexpr Index kShort = 24;  // the most entries below the pivot of a column with listed updates

// The columns of the constant block and of the varying one, and in each the short ones first.
struct Arrangement {
  Tree tree;
  std::array<Index, 5> ends;  // zero, and where each of those four parts ends
};

Arrangement arrange(const Tree& tree, const Flags& varies) {
  // A column is long if one below it in the tree, and in its block, is.
  const Index size = tree.size();
  const Flags is_late = tree.reached_from(varies);
  Flags is_long(size);
  Indices levels(size);
  for (Index child = 0; child < size; ++child) {
    is_long[child] |= tree.below[child] > kShort;
    const Index parent = tree.parents[child];
    if (parent == size || is_late[child] != is_late[parent]) continue;
    is_long[parent] |= is_long[child];
    levels[parent] = std::max(levels[parent], levels[child] + 1);
  }

  // Short columns of one level do not wait for each other, and those of one length share code.
  const auto part = [&](Index j) { return 2 * is_late[j] + is_long[j]; };
  Indices columns = up_to(size);
  columns = sorted_by(columns, kShort + 1, [&](Index j) { return is_long[j] ? 0 : tree.below[j]; });
  columns = sorted_by(columns, size, [&](Index j) { return is_long[j] ? 0 : levels[j]; });
  Arrangement arranged{tree.permuted(sorted_by(columns, 4, part)), {}};
  for (Index j = 0; j < size; ++j) ++arranged.ends[part(j) + 1];
  std::partial_sum(arranged.ends.begin(), arranged.ends.end(), arranged.ends.begin());
  return arranged;
}

// The lower triangle by columns, each with its pivot first and its rows rising.
struct Factor {
  Factor(const Graph& graph, const Tree& tree) : starts(tree.size() + 1) {
    for (Index j = 0; j < size(); ++j) starts[j + 1] = starts[j] + 1 + tree.below[j];
    rows.resize(starts.back());
    sources.assign(starts.back(), kNone);

    // The same walk as in `Tree::of`.
    const Indices pivot_of = inverse(tree.order);
    Indices last_entry(starts), last_row(size(), kNone);
    for (Index row = 0; row < size(); ++row) {
      const Index unknown = tree.order[row];
      rows[starts[row]] = last_row[row] = row;
      sources[starts[row]] = graph.diagonal[unknown];
      for (Index p = graph.starts[unknown], end = graph.starts[unknown + 1]; p < end; ++p) {
        const Index given = pivot_of[graph.neighbours[p]];
        if (given > row) continue;
        for (Index column = given; last_row[column] != row; column = tree.parents[column])
          rows[++last_entry[column]] = last_row[column] = row;
        sources[last_entry[given]] = graph.sources[p];
      }
    }
  }

  Index size() const { return count(starts) - 1; }
  Index length(Index column) const { return starts[column + 1] - starts[column]; }
  Indices runs_below(Index first, Index last) const {
    return runs(first, last, [&](Index column) { return length(column) - 1; });
  }

  Indices starts, rows, sources;
};

// Some of the factor's entries by rows, as in `Updates`.
struct ByRow {
  // `each(visit)` calls `visit(entry, column)` for each of them, in rising order.
  template <typename Each>
  ByRow(const Factor& factor, Each each) : starts(factor.size() + 2) {
    each([&](Index entry, Index) { ++starts[factor.rows[entry] + 2]; });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    entries.resize(starts.back());
    columns.resize(starts.back());
    starts.pop_back();
    each([&](Index entry, Index column) {
      const Index place = starts[factor.rows[entry] + 1]++;
      entries[place] = entry, columns[place] = column;
    });
  }

  Indices starts, entries, columns;
};

// An entry of a short column updates the column of its row, with the rest of its own column.
Indices targets_of(const Factor& factor, Index first, Index last) {
  if (first == last) return {};
  const auto each_pushed = [&](auto visit) {
    for (Index column = first; column < last; ++column) {
      const Index end = factor.starts[column + 1];
      for (Index entry = factor.starts[column] + 1; entry < end; ++entry) visit(entry, column);
    }
  };
  Indices first_target(factor.starts[last]);
  Index total = 0;
  each_pushed([&](Index entry, Index column) {
    first_target[entry] = total;
    total += factor.starts[column + 1] - entry;
  });

  const ByRow pushed(factor, each_pushed);
  Indices targets(total), entry_in_row(factor.size());
  for (Index j = first; j < factor.size(); ++j) {
    if (pushed.starts[j] == pushed.starts[j + 1]) continue;
    for (Index p = factor.starts[j], end = factor.starts[j + 1]; p < end; ++p)
      entry_in_row[factor.rows[p]] = p;
    for (Index k = pushed.starts[j]; k < pushed.starts[j + 1]; ++k) {
      const Index entry = pushed.entries[k], end = factor.starts[pushed.columns[k] + 1];
      Index* target = &targets[first_target[entry]];
      for (Index p = entry; p < end; ++p) *target++ = entry_in_row[factor.rows[p]];
    }
  }
  return targets;
}

// Marks disjoint runs of columns in which each has the rows of the last, but for its pivot.
Flags starts_of_panels(const Tree& tree) {
  Flags starts_panel(tree.size());
  for (Index j = 1, run = 1; j < tree.size(); ++j) {
    const bool continues = tree.parents[j - 1] == j && tree.below[j - 1] == tree.below[j] + 1;
    run = continues ? run + 1 : 1;
    if (run == kPanelWidth) starts_panel[j - kPanelWidth + 1] = true, run = 0;
  }
  return starts_panel;
}

// In the order of `Block::read`.
void add_block(const Factor& factor, const Flags& starts_panel, const Index* ends,
               TableList& tables) {
  const Index first = ends[0], first_long = ends[1], last = ends[2];
  tables.push_back({first, first_long, last});
  tables.push_back(factor.runs_below(first, first_long));
  tables.push_back(targets_of(factor, first, first_long));
  for (const bool is_dense : {true, false}) {
    ByRow pulled(factor, [&](auto visit) {
      for (Index column = first_long; column < last; ++column) {
        const Index end = factor.starts[column + 1];
        for (Index entry = factor.starts[column] + 1; entry < end;) {
          // If the rest of the column is as long as its target, it has the target's rows.
          const Index row = factor.rows[entry];
          const bool covers_panel = starts_panel[row] && end - entry == factor.length(row);
          if (covers_panel == is_dense) visit(entry, column);
          if (covers_panel) {
            entry += kPanelWidth;
          } else {
            ++entry;
          }
        }
      }
    });
    for (Indices* table : {&pulled.starts, &pulled.entries, &pulled.columns})
      tables.push_back(std::move(*table));
  }
}

}  // namespace

void add_columns(const Graph& graph, Index stored, const Tree& tree, const Flags& varies,
                 TableList& tables) {
  const Arrangement arranged = arrange(tree, varies);
  Factor factor(graph, arranged.tree);
  Indices unknowns(factor.rows.size());
  for (Index p = 0; p < count(unknowns); ++p) unknowns[p] = arranged.tree.order[factor.rows[p]];

  const Index size = graph.size();
  tables.push_back({graph.n, size - graph.n, stored, /*is_large=*/false, /*listed=*/size});
  tables.push_back(factor.starts);
  tables.push_back(std::move(unknowns));
  tables.push_back(std::move(factor.sources));
  tables.push_back(factor.runs_below(0, size));
  const Flags starts_panel = starts_of_panels(arranged.tree);
  add_block(factor, starts_panel, &arranged.ends[0], tables);
  add_block(factor, starts_panel, &arranged.ends[2], tables);
}

}  // namespace unrolled_qp::analysis
