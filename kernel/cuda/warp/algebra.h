// The products, factorisation and substitution of kernel/core/linalg, on the same tables. A
// problem's threads share the entries of each row or column.
#pragma once

#include "../../core/linalg/pivots.h"
#include "../../core/linalg/reductions.h"
#include "../../core/linalg/tables.h"
#include "lanes.h"

namespace unrolled_qp {
namespace {

using Entries = Pointer<Entry>;
using ConstEntries = Pointer<const Entry>;

// Reduces `term(j)` into `*place(j)` for this thread's share of so many distinct places. A thread
// waits for a load only when it stores, so it starts several loads first.
template <typename Reduce = Sum, typename Place, typename Term>
DEVICE void scatter(Index count, Place place, Term term) {
  constexpr int kAtOnce = 4;
  const Index step = threads_per_problem();
  for (Index first = thread_in_problem(); first < count; first += kAtOnce * step) {
    Entry *places[kAtOnce] = {}, totals[kAtOnce] = {};
    for (int k = 0; k < kAtOnce; ++k) {
      if (const Index j = first + k * step; j < count)
        places[k] = place(j), totals[k] = Reduce::of(*places[k], term(j));
    }
    for (int k = 0; k < kAtOnce; ++k) {
      if (places[k]) *places[k] = totals[k];
    }
  }
}

// From u = (x, v), reduces the terms of Px into `of_P`, and those of (C'v, Cx) into `of_C`.
template <typename Reduce>
DEVICE_CALL void multiply(const Rows& matrix, ConstEntries values, ConstEntries u, Entries of_P,
                          Entries of_C) {
  const int32_t *starts = matrix.starts, *columns = matrix.columns, *by_length = matrix.by_length;
  const Index n = matrix.n, size = n + matrix.m;
  each_entry(size, [=](Index position) {
    const Index i = by_length[position];
    Entry total{};
    for (Index p = starts[i], end = starts[i + 1]; p < end; ++p)
      total = Reduce::of(total, values[p] * u[columns[p]]);
    if (i < n) of_P[i] = total;
    of_C[i] = i < n ? 0 : total;
  });
  // Rows go in turn, since atomic sums would round differently from one run to the next.
  for (Index i = n; i < size; ++i) {
    const Index first = starts[i];
    const Entry v = u[i];
    scatter<Reduce>(
        starts[i + 1] - first, [=](Index k) { return &of_C[columns[first + k]]; },
        [=](Index k) { return values[first + k] * v; });
    synchronise();
  }
}

// Calls `use(entry, u[row] * u[column])` for each stored entry.
template <typename Use>
DEVICE void outer(const Rows& matrix, ConstEntries u, Use use) {
  const int32_t *starts = matrix.starts, *columns = matrix.columns, *by_length = matrix.by_length;
  each_entry(matrix.n + matrix.m, [=](Index position) {
    const Index i = by_length[position];
    const Entry of_row = u[i];
    for (Index p = starts[i], end = starts[i + 1]; p < end; ++p) use(p, of_row * u[columns[p]]);
  });
}

class Eliminator {
 public:
  // `diagonals` are (a, d).
  DEVICE Eliminator(const Columns& shape, Entries factor, ConstEntries diagonals, Entries work)
      : shape_(shape), factor_(factor), diagonals_(diagonals), work_(work) {}

  DEVICE void load(ConstEntries values) const {
    const Entries factor = factor_;
    const int32_t* sources = shape_.sources;
    each_entry(shape_.entries(),
               [=](Index p) { factor[p] = sources[p] < 0 ? 0 : values[sources[p]]; });
  }

  // One if all pivots were sound, and zero if some had to be repaired.
  DEVICE_CALL Entry eliminate(const Block& block) const {
    const Eliminator own = *this;  // which stays in registers
    Entry is_sound = 1;
    synchronise();
    own.push_short_columns(block, is_sound);
    if (block.first_long < block.last) own.pull_long_columns(block, is_sound);
    synchronise();
    return from_first_in_problem(is_sound);
  }

  DEVICE Entry finish() const { return eliminate(shape_.varying); }

 private:
  DEVICE Entry invert(Index pivot, Entry& is_sound) const {
    const Index unknown = shape_.unknowns[pivot];
    return inverse_pivot<Scalar>(unknown < shape_.n, factor_[pivot], diagonals_[unknown], is_sound);
  }

  DEVICE void push_short_columns(const Block& block, Entry& is_sound) const {
    const int32_t *starts = shape_.starts, *targets = block.targets;
    for (Index j = block.first, last = block.first_long; j < last; ++j) {
      const Index pivot = starts[j], end = starts[j + 1];
      const Entry inverse = invert(pivot, is_sound);
      for (Index p = pivot + 1; p < end; targets += end - p, ++p) {
        const Entry weight = -factor_[p] * inverse;
        scatter(
            end - p, [&](Index k) { return &factor_[targets[k]]; },
            [&](Index k) { return weight * factor_[p + k]; });
      }
      synchronise();
      if (thread_in_problem() == 0) factor_[pivot] = inverse;
    }
  }

  // Columns beyond the block are updated too, but not eliminated.
  DEVICE void pull_long_columns(const Block& block, Entry& is_sound) const {
    for (Index j = block.first_long, size = shape_.size; j < size; ++j) {
      if (block.dense.reach(j)) update_panel(block.dense, j);
      update_column(block.scattered, j);
      // The pivot is the first thread's share of its column.
      if (j < block.last && thread_in_problem() == 0)
        factor_[shape_.starts[j]] = invert(shape_.starts[j], is_sound);
      synchronise();
    }
  }

  DEVICE void update_column(const Updates& updates, Index j) const {
    const int32_t *starts = shape_.starts, *unknowns = shape_.unknowns;
    const Index begin = starts[j], height = starts[j + 1] - begin;
    const auto in_column = [&](Index r) { return &factor_[begin + r]; };
    bool is_spread = false;
    for (Index e = updates.starts[j], last = updates.starts[j + 1]; e < last; ++e) {
      const Index from = updates.entries[e], k = updates.columns[e], length = starts[k + 1] - from;
      const Entry weight = -factor_[from] * factor_[starts[k]];
      const auto term = [&](Index r) { return weight * factor_[from + r]; };
      if (length == height) {  // the same rows
        scatter(length, in_column, term);
        continue;
      }
      if (!is_spread) each_entry(height, [&](Index r) { work_[unknowns[begin + r]] = 0; });
      is_spread = true;
      scatter(
          length, [&](Index r) { return &work_[unknowns[from + r]]; }, term);
      synchronise();
    }
    if (is_spread) scatter(height, in_column, [&](Index r) { return work_[unknowns[begin + r]]; });
  }

  // Applies the dense updates to the panel that starts at column j, accumulating in registers.
  DEVICE void update_panel(const Updates& dense, Index j) const {
    const int32_t* starts = shape_.starts;
    const Index first = dense.starts[j], count = dense.starts[j + 1] - first;
    const int32_t *entries = dense.entries + first, *columns = dense.columns + first;
    each_entry(count * kPanelWidth, [&](Index place) {
      const Index k = place / kPanelWidth;
      work_[place] = factor_[entries[k] + place % kPanelWidth] * factor_[starts[columns[k]]];
    });
    each_entry(starts[j + 1] - starts[j], [&](Index r) {
      Entry sums[kPanelWidth] = {};
      for (Index k = 0; k < count; ++k) {
        const Entry value = factor_[entries[k] + r];
        for (int c = 0; c < kPanelWidth; ++c) sums[c] += value * work_[k * kPanelWidth + c];
      }
      for (int c = 0; c < kPanelWidth; ++c) {
        if (r >= c) factor_[starts[j + c] - c + r] -= sums[c];
      }
    });
  }

  const Columns& shape_;
  const Entries factor_;
  const ConstEntries diagonals_;
  const Entries work_;
};

// Overwrites the right-hand side `u` with the solution.
DEVICE_CALL inline void substitute(const Columns& shape, ConstEntries factor, Entries u) {
  const int32_t *starts = shape.starts, *unknowns = shape.unknowns;
  const Index size = shape.size;
  synchronise();
  for (Index j = 0; j < size; ++j) {
    const Index pivot = starts[j], below = pivot + 1;
    const Entry weight = -u[unknowns[pivot]] * factor[pivot];
    scatter(
        starts[j + 1] - below, [=](Index k) { return &u[unknowns[below + k]]; },
        [=](Index k) { return weight * factor[below + k]; });
    synchronise();
  }
  for (Index j = size - 1; j >= 0; --j) {
    const Index pivot = starts[j], below = pivot + 1, length = starts[j + 1] - below;
    Entry known{};
    each_own(length, [&](Index k) { known += factor[below + k] * u[unknowns[below + k]]; });
    known = combined_in_first(known, length, [](Entry a, Entry b) { return a + b; });
    if (thread_in_problem() == 0) u[unknowns[pivot]] = (u[unknowns[pivot]] - known) * factor[pivot];
    synchronise();
  }
}

}  // namespace
}  // namespace unrolled_qp
