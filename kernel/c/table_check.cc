// Each check relies on those before it, so that none reads out of bounds itself.
#include "table_check.h"

#include <algorithm>
#include <functional>
#include <vector>

#include "../core/generated/constants.h"

namespace unrolled_qp {
namespace {

void check_within(int64_t value, int64_t first, int64_t last) {
  require(first <= value && value < last);
}

void check_all_within(const int32_t* table, int64_t first, int64_t last) {
  for (int64_t k = 0; k < TableReader::length_of(table); ++k) check_within(table[k], first, last);
}

void check_starts(const int32_t* starts) {
  require(starts[0] == 0 && std::is_sorted(starts, starts + TableReader::length_of(starts)));
}

void check_permutation(const std::vector<int32_t>& order, int64_t size) {
  require(int64_t(order.size()) == size);
  std::vector<bool> is_seen(size);
  for (const int32_t index : order) {
    check_within(index, 0, size);
    require(!is_seen[index]);
    is_seen[index] = true;
  }
}

// The runs must visit each index from `first` up to `last` in turn, with its true length.
void check_runs(const Runs& runs, int64_t first, int64_t last,
                const std::function<int64_t(int64_t)>& length_at) {
  runs.each([&](int64_t index, int64_t length) {
    require(index == first++ && index < last && length == length_at(index));
  });
  require(first == last);
}

void check_rows(const Rows& matrix) {
  const int64_t n = matrix.n, size = n + matrix.m;
  const int32_t *starts = matrix.starts, *columns = matrix.columns, *by_length = matrix.by_length;
  require(n > 0 && matrix.m >= 0);
  check_starts(starts);
  check_all_within(columns, 0, n);
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t p = starts[i] + int64_t{1}; p < starts[i + 1]; ++p)
      require(columns[p - 1] < columns[p]);
  }
  check_permutation({by_length, by_length + n}, n);
  check_permutation({by_length, by_length + size}, size);
  const auto length_at = [&](int64_t k) { return starts[by_length[k] + 1] - starts[by_length[k]]; };
  check_runs(matrix.of_P, 0, n, length_at);
  check_runs(matrix.of_C, n, size, length_at);
}

// Each update of a column comes from an entry in that row of an earlier column. A dense one
// reaches a whole panel, whose rows it must have.
void check_updates(const Updates& updates, const Columns& factor, bool are_dense) {
  const int32_t* starts = factor.starts;
  check_starts(updates.starts);
  for (int64_t j = 0; j < factor.listed; ++j) {
    require(updates.starts[j + 1] - updates.starts[j] <= j);
    for (int64_t e = updates.starts[j]; e < updates.starts[j + 1]; ++e) {
      const int64_t column = updates.columns[e], entry = updates.entries[e];
      check_within(column, 0, j);
      check_within(entry, starts[column] + 1, starts[column + 1]);
      require(factor.unknowns[entry] == factor.unknowns[starts[j]]);
      for (int64_t c = 0; are_dense && c < kPanelWidth; ++c) {
        require(j + c < factor.listed &&
                starts[j + c + 1] - starts[j + c] == starts[column + 1] - entry - c);
      }
    }
  }
}

void check_block(const Block& block, const Columns& factor) {
  const auto below = [&](int64_t j) -> int64_t {
    return factor.starts[j + 1] - factor.starts[j] - 1;
  };
  check_within(block.last, 0, factor.listed + 1);
  check_within(block.first_long, block.first, block.last + 1);
  require(!factor.is_large || block.first_long == block.last);
  check_runs(block.short_columns, block.first, block.first_long, below);
  int64_t products = 0;
  for (int64_t j = block.first; j < block.first_long; ++j)
    products += below(j) * (below(j) + 1) / 2;
  require(products == TableReader::length_of(block.targets));
  check_all_within(block.targets, 0, factor.entries());
  check_updates(block.dense, factor, true);
  check_updates(block.scattered, factor, false);
}

// The rows that a source passes on must be the target's, in order, and start with its columns.
void check_overlaps(const Supernodes& nodes) {
  check_starts(nodes.overlap_starts);
  require(TableReader::length_of(nodes.overlaps) == int64_t{3} * nodes.overlap_starts[nodes.count]);
  std::vector<int32_t> row_of(nodes.size, -1);
  for (int64_t s = 0; s < nodes.count; ++s) {
    const Supernode& target = nodes.all[s];
    const int32_t* unknowns = nodes.unknowns + target.first_row;
    for (int32_t row = 0; row < target.rows; ++row) row_of[unknowns[row]] = row;
    for (int64_t k = nodes.overlap_starts[s]; k < nodes.overlap_starts[s + 1]; ++k) {
      const Overlap& overlap = nodes.overlaps[k];
      check_within(overlap.source, 0, s);
      const Supernode& source = nodes.all[overlap.source];
      check_within(overlap.first_row, source.width, source.rows);
      const int64_t reached = source.rows - overlap.first_row;
      check_within(overlap.rows, 1, reached + 1);
      for (int64_t r = 0, last = -1; r < reached; ++r) {
        const int64_t row = row_of[nodes.unknowns[source.first_row + overlap.first_row + r]];
        check_within(row, last + 1, r < overlap.rows ? target.width : target.rows);
        last = row;
      }
    }
    for (int32_t row = 0; row < target.rows; ++row) row_of[unknowns[row]] = -1;
  }
}

// It adds the unknowns that they eliminate to `pivots`.
void check_supernodes(const Columns& factor, std::vector<int32_t>& pivots) {
  const Supernodes& nodes = factor.supernodes;
  require(nodes.n == factor.n && nodes.size == factor.size);
  require(nodes.first_entry == factor.starts[factor.listed]);
  check_within(nodes.tallest, 0, nodes.size + 1);
  check_all_within(nodes.unknowns, 0, nodes.size);
  int64_t row = 0, entry = nodes.first_entry;
  for (int64_t s = 0; s < nodes.count; ++s) {
    const Supernode& node = nodes.all[s];
    check_within(node.width, 1, kSupernodeWidth + 1);
    check_within(node.rows, node.width, nodes.tallest + 1);
    require(node.first_row == row && node.first_entry == entry);
    row += node.rows;
    entry += node.height() * node.width;
    require(row <= TableReader::length_of(nodes.unknowns));
    const int32_t* own = nodes.unknowns + node.first_row;
    pivots.insert(pivots.end(), own, own + node.width);
  }
  require(nodes.last_entry == entry + kFactorPadding);
  check_all_within(nodes.places, nodes.first_entry, entry);
  check_all_within(nodes.sources, 0, factor.stored);
  check_overlaps(nodes);
}

void check_factor(const Columns& factor, const Rows& matrix) {
  const int32_t* starts = factor.starts;
  require(factor.n == matrix.n && factor.size == matrix.n + matrix.m);
  require(factor.stored == matrix.stored && factor.listed >= 0);
  check_starts(starts);
  check_all_within(factor.unknowns, 0, factor.size);
  check_all_within(factor.sources, -1, factor.stored);

  std::vector<int32_t> pivots;
  for (int64_t j = 0; j < factor.listed; ++j) {
    require(starts[j] < starts[j + 1]);
    pivots.push_back(factor.unknowns[starts[j]]);
  }
  if (factor.is_large) check_supernodes(factor, pivots);
  check_permutation(pivots, factor.size);

  check_runs(factor.by_length, 0, factor.listed,
             [&](int64_t j) { return starts[j + 1] - starts[j] - 1; });
  require(factor.constant.first == 0 && factor.constant.last == factor.varying.first &&
          factor.varying.last == factor.listed);
  check_block(factor.constant, factor);
  check_block(factor.varying, factor);
}

void check_tables(const Tables& tables) {
  check_rows(tables.matrix);
  check_factor(tables.factor, tables.matrix);
  require(tables.factor.constant.last == 0);  // only the primary solver's factor has that block
}

void check_entries_of_P(const Structure& structure) {
  const Rows& matrix = structure.system.matrix;
  for (int64_t i = 0; i < matrix.n; ++i) {
    int64_t diagonal = -1;
    for (int64_t p = matrix.starts[i]; p < matrix.starts[i + 1]; ++p) {
      const int64_t j = matrix.columns[p], mirror = structure.mirror[p];
      check_within(mirror, matrix.starts[j], matrix.starts[j + 1]);
      require(matrix.columns[mirror] == i && (j == i || !structure.is_diagonal));
      if (j == i) diagonal = p;
    }
    require(structure.diagonal[i] == diagonal);
  }
}

void check_structure(const Structure& structure) {
  const Rows &matrix = structure.system.matrix, &P = structure.cost.matrix;
  check_tables(structure.system);
  check_within(structure.inequalities, 0, matrix.m + 1);
  check_entries_of_P(structure);
  if (structure.for_primary.starts != structure.system.factor.starts)
    check_factor(structure.for_primary, matrix);
  if (structure.is_diagonal) return;
  check_tables(structure.cost);
  require(P.n == matrix.n && P.m == 0 && std::equal(P.starts, P.starts + P.n + 1, matrix.starts) &&
          std::equal(P.columns, P.columns + P.stored, matrix.columns));
}

// Odd factors have inverses, so a change of any one number changes the sum.
uint32_t checksum(const int32_t* numbers, int64_t length) {
  uint32_t sum = 0;
  for (int64_t k = 0; k < length; ++k) sum += uint32_t(numbers[k]) * uint32_t(2 * k + 1);
  return sum;
}

}  // namespace

Structure read_checked(const int32_t* tables, int64_t length) {
  constexpr int64_t kPreamble = 2;
  require(length > kPreamble && tables[0] == kTablesVersion);
  require(uint32_t(tables[1]) == checksum(tables + kPreamble, length - kPreamble));
  TableReader reader(tables + kPreamble, length - kPreamble);
  const Structure structure = Structure::read(reader);
  require(reader.is_at_end());
  check_structure(structure);
  return structure;
}

}  // namespace unrolled_qp
