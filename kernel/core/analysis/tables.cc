#include "tables.h"

#include <algorithm>
#include <iterator>
#include <stdexcept>

#include "../generated/constants.h"
#include "columns.h"
#include "orders.h"

namespace unrolled_qp::analysis {
namespace {

constexpr int kUsualTables = 80;

void append(TableList more, TableList& tables) {
  std::move(more.begin(), more.end(), std::back_inserter(tables));
}

// Each stored value is an entry of the factor, or the mirror image of one.
bool is_plainly_large(const Pattern& pattern) {
  const int64_t in_P = pattern.starts[pattern.n], in_C = count(pattern.columns) - in_P;
  return std::max<int64_t>(in_P / 2, pattern.size()) + in_C > kLargeFactor;
}

// Adds the usual factor, and after it one for the steps where that pays. False if it is large.
bool add_factors(const Pattern& pattern, const Flags* varies, TableList& tables,
                 TableList* for_steps) {
  if (is_plainly_large(pattern)) return false;
  const Graph graph(pattern);
  const std::optional<Tree> best = best_tree(graph);
  if (!best) return false;
  const Index stored = count(pattern.columns);
  add_columns(graph, stored, *best, Flags(graph.size(), true), tables);
  if (const auto tree = varies ? tree_for_steps(graph, *best, *varies) : std::nullopt)
    add_columns(graph, stored, *tree, *varies, *for_steps);
  return true;
}

Flags varying_unknowns(const Request& request) {
  const auto [of_variables, of_G, of_A] = *request.varies;
  Flags varies(request.system.size(), of_A);
  std::fill_n(varies.begin(), request.system.n + request.inequalities, of_G);
  std::fill_n(varies.begin(), request.system.n, of_variables);
  return varies;
}

// For each entry of P, the one across the diagonal, or else the number of entries.
Indices mirror_of(const Pattern& pattern) {
  const Indices &starts = pattern.starts, &columns = pattern.columns;
  const Index stored = starts[pattern.n];
  Indices mirror(stored), next(starts.begin(), starts.begin() + pattern.n);
  for (Index row = 0; row < pattern.n; ++row) {
    for (Index p = starts[row], last = starts[row + 1]; p < last; ++p) {
      Index& across = next[columns[p]];
      const Index end = starts[columns[p] + 1];
      while (across < end && columns[across] < row) ++across;
      mirror[p] = across < end && columns[across] == row ? across++ : stored;
    }
  }
  return mirror;
}

Indices diagonal_of(const Pattern& pattern) {
  Indices diagonal(pattern.n, kNone);
  const Index* columns = pattern.columns.data();
  for (Index row = 0; row < pattern.n; ++row) {
    const Index* end = columns + pattern.starts[row + 1];
    const Index* found = std::lower_bound(columns + pattern.starts[row], end, row);
    if (found < end && *found == row) diagonal[row] = found - columns;
  }
  return diagonal;
}

}  // namespace

bool is_large(const Pattern& pattern) {
  return is_plainly_large(pattern) || !best_tree(Graph(pattern));
}

TableList matrix_rows(const Pattern& pattern) {
  const Index n = pattern.n, size = pattern.size();
  Indices rows = sorted_by(up_to(size), n + 1, [&](Index row) { return pattern.length(row); });
  rows = sorted_by(rows, 2, [&](Index row) { return row >= n; });
  const auto length = [&](Index k) { return pattern.length(rows[k]); };
  TableList tables;
  tables.reserve(6);
  tables.push_back({n, size - n});
  tables.push_back(pattern.starts);
  tables.push_back(pattern.columns);
  tables.push_back(rows);
  tables.push_back(runs(0, n, length));
  tables.push_back(runs(n, size, length));
  return tables;
}

std::optional<TableList> factor_columns(const Pattern& pattern) {
  TableList tables;
  if (!add_factors(pattern, nullptr, tables, nullptr)) return std::nullopt;
  return tables;
}

std::optional<TableList> structure_tables(Request request) {
  const Pattern& system = request.system;
  TableList factor, for_steps;
  if (request.large_system) {
    factor = std::move(*request.large_system);
  } else {
    const Flags varies = request.varies ? varying_unknowns(request) : Flags();
    if (!add_factors(system, request.varies ? &varies : nullptr, factor, &for_steps))
      return std::nullopt;
  }

  Indices diagonal = diagonal_of(system);
  const auto absent = std::count(diagonal.begin(), diagonal.end(), kNone);
  const bool is_diagonal = system.n - absent == system.starts[system.n];
  TableList cost;
  if (!is_diagonal) {
    const Pattern P = system.of_P();
    std::optional<TableList> columns = std::move(request.large_cost);
    if (!columns) columns = system.size() == system.n ? factor : factor_columns(P);
    if (!columns) return std::nullopt;
    cost = matrix_rows(P);
    append(std::move(*columns), cost);
  }

  TableList tables;
  tables.reserve(kUsualTables);
  tables.push_back({request.inequalities, is_diagonal, !for_steps.empty()});
  append(matrix_rows(system), tables);
  append(std::move(factor), tables);
  append(std::move(for_steps), tables);
  append(std::move(cost), tables);
  tables.push_back(mirror_of(system));
  tables.push_back(std::move(diagonal));
  return tables;
}

int64_t packed_size(const TableList& tables) {
  int64_t size = 0;
  for (const Indices& table : tables) size += 1 + table.size();
  return size;
}

void pack(const TableList& tables, Index* packed) {
  for (const Indices& table : tables) {
    *packed++ = count(table);
    packed = std::copy(table.begin(), table.end(), packed);
  }
}

TableList unpack(const Index* packed, int64_t size) {
  TableList tables;
  for (const Index* end = packed + size; packed < end; packed += 1 + *packed) {
    if (*packed < 0 || *packed >= end - packed)
      throw std::invalid_argument("A table is longer than the array that holds it.");
    tables.emplace_back(packed + 1, packed + 1 + *packed);
  }
  return tables;
}

}  // namespace unrolled_qp::analysis
