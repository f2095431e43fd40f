// The long columns of a large factor, as dense blocks. These hold one problem at a time.
#pragma once

#include "table_reader.h"

namespace unrolled_qp {

// Adjacent columns that share their rows, stored by columns. As everywhere in the factor, a column
// holds its pivot's inverse and then the entries of L D below it.
struct Supernode {
  int32_t width;
  int32_t is_diagonal;  // its columns do not update each other, so they store nothing in between
  int32_t first_row;    // in `unknowns`, where its own columns come first
  int32_t rows;
  int32_t first_entry;  // in the factor

  int64_t skipped() const { return is_diagonal ? width - 1 : 0; }
  int64_t height() const { return rows - skipped(); }
  int64_t first_below(int64_t column) const { return is_diagonal ? width : column + 1; }

  // Where `row` of `column` lies in the factor, for a row below the pivot.
  int64_t entry(int64_t row, int64_t column) const {
    return first_entry + column * height() + row - skipped();
  }
  int64_t pivot(int64_t column) const { return entry(first_below(column) - 1, column); }
};

// So many adjacent rows of `source` are columns of a later supernode, which it therefore updates.
struct Overlap {
  int32_t source, first_row, rows;
};

struct Supernodes {
  int64_t count, n, size, tallest;
  int64_t first_entry, last_entry;  // which leaves room to read a whole vector past the last column
  const Supernode* all;
  const int32_t* unknowns;
  const int32_t* overlap_starts;  // for each supernode
  const Overlap* overlaps;
  int64_t given;  // entries that start from a stored value
  const int32_t *places, *sources;

  static Supernodes read(TableReader& tables) {
    const int32_t* sizes = tables.take_numbers(7);
    const int64_t count = sizes[0], given = sizes[6];
    return {count,
            sizes[1],
            sizes[2],
            sizes[3],
            sizes[4],
            sizes[5],
            reinterpret_cast<const Supernode*>(tables.take(5 * count)),
            tables.take_any(),
            tables.take(count + 1),
            reinterpret_cast<const Overlap*>(tables.take_any()),
            given,
            tables.take(given),
            tables.take(given)};
  }
};

// supernodes.cc compiles these for float and double.
template <typename T>
struct Supernodal {
  static void load(const Supernodes& shape, const T* values, T* factor);
  // `diagonals` are (a, d). It clears `is_sound` if a pivot had to be repaired.
  static void eliminate(const Supernodes& shape, const T* diagonals, T* factor, T& is_sound);
  // Forwards and then backwards, in place.
  static void substitute(const Supernodes& shape, const T* factor, T* u);
};

}  // namespace unrolled_qp
