// The index tables of a sparse matrix and of its factor, which all problems of a batch share.
//
// A short column subtracts its update from later columns at once, at places that the host has
// listed. Such lists would be too large for long columns, so later columns fetch those updates.
// A panel is kPanelWidth adjacent long columns with the same rows below them. In a large factor,
// the long columns form supernodes instead.
#pragma once

#include "../device.h"
#include "runs.h"
#include "supernodes.h"

namespace unrolled_qp {

// The stacked matrix [P; C] by rows.
struct Rows {
  int64_t n, m;
  int64_t stored;
  const int32_t* starts;
  const int32_t* columns;
  const int32_t* by_length;  // P's rows and then C's, each sorted by their number of entries
  Runs of_P, of_C;           // over `by_length`

  static Rows read(TableReader& tables) {
    const int32_t* sizes = tables.take_numbers(2);
    const int64_t n = sizes[0], m = sizes[1];
    const int32_t* starts = tables.take(n + m + 1);
    const int64_t stored = tables.read(starts + n + m);
    return {n,           m, stored, starts, tables.take(stored), tables.take(n + m), Runs(tables),
            Runs(tables)};
  }

  // Whether row i is long and its columns are adjacent, so that SIMD loops can take it.
  bool is_dense(int64_t i) const {
    const int64_t first = starts[i], last = starts[i + 1] - 1;
    return last - first >= kMostUnrolled && columns[last] - columns[first] == last - first;
  }
};

constexpr int kPanelWidth = 4;  // a power of two

// For each column j, entries in row j of earlier long columns. Each such column updates column j.
struct Updates {
  const int32_t* starts;
  const int32_t* entries;
  const int32_t* columns;

  static Updates read(TableReader& tables, int64_t size) {
    const int32_t* starts = tables.take(size + 1);
    const int64_t count = tables.read(starts + size);
    return {starts, tables.take(count), tables.take(count)};
  }

  DEVICE bool reach(int64_t j) const { return starts[j] < starts[j + 1]; }
};

// Adjacent columns that are eliminated together: first the short ones, then the long ones.
struct Block {
  int64_t first, first_long, last;
  Runs short_columns;
  const int32_t* targets;  // the entry that each product of a short column updates
  Updates dense;           // at a panel's first column: the columns that have all its rows
  Updates scattered;       // all others

  static Block read(TableReader& tables, int64_t size) {
    const int32_t* ends = tables.take_numbers(3);
    return {ends[0],
            ends[1],
            ends[2],
            Runs(tables),
            tables.take_any(),
            Updates::read(tables, size),
            Updates::read(tables, size)};
  }
};

// The factor by columns, in pivot order. A column holds its pivot's inverse, then the entries
// of L D below it.
struct Columns {
  int64_t n, size, stored;
  bool is_large;   // and so is solved one problem at a time
  int64_t listed;  // the columns before the supernodes
  const int32_t* starts;
  const int32_t* unknowns;  // the variable or row to which each entry's row belongs
  const int32_t* sources;   // the stored value that each entry starts from, or -1
  Runs by_length;           // over the listed columns, by their entries below the pivot
  Block constant, varying;  // the first can be kept while only the second's diagonals change
  Supernodes supernodes;

  static Columns read(TableReader& tables) {
    const int32_t* sizes = tables.take_numbers(5);
    const int64_t listed = sizes[4];
    const int32_t* starts = tables.take(listed + 1);
    const int64_t entries = tables.read(starts + listed);
    return {sizes[0],
            int64_t{sizes[0]} + sizes[1],
            sizes[2],
            sizes[3] != 0,
            listed,
            starts,
            tables.take(entries),
            tables.take(entries),
            Runs(tables),
            Block::read(tables, listed),
            Block::read(tables, listed),
            sizes[3] ? Supernodes::read(tables) : Supernodes{}};
  }

  HOST_DEVICE int64_t entries() const { return is_large ? supernodes.last_entry : starts[listed]; }
  HOST_DEVICE int64_t workspace() const { return kPanelWidth * size; }
};

}  // namespace unrolled_qp
