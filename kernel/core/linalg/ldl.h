// A quasi-definite LDL' without pivoting. A `Value` holds one number of each problem.
#pragma once

#include <array>
#include <cstring>

#include "pivots.h"
#include "products.h"

namespace unrolled_qp {

template <typename Scalar, typename Packed, typename Value>
class Elimination {
 public:
  // `diagonals` are (a, d).
  Elimination(const Columns& shape, Packed factor, const Value* diagonals, Value* work)
      : shape_(shape), factor_(factor), diagonals_(diagonals), work_(work) {}

  template <typename Stored>
  void load(Stored values) const {
    const Packed factor = factor_;
    const int32_t* sources = shape_.sources;
    repeat(0, shape_.starts[shape_.listed],
           [=](int64_t p) { factor[p] = sources[p] < 0 ? Value{} : values[sources[p]]; });
    if constexpr (kIsSingle) {
      if (shape_.is_large) Supernodal<Scalar>::load(shape_.supernodes, &values[0], &factor[0]);
    }
  }

  // One if all pivots were sound, and zero if some had to be repaired.
  Value eliminate(const Block& block) const {
    Value is_sound = Value{} + 1;
    push_short_columns(block, is_sound);
    if (block.first_long < block.last) pull_long_columns(block, is_sound);
    return is_sound;
  }

  // The same for all that follows the constant block.
  Value finish() const {
    Value is_sound = eliminate(shape_.varying);
    if constexpr (kIsSingle) {
      if (shape_.is_large)
        Supernodal<Scalar>::eliminate(shape_.supernodes, diagonals_, &factor_[0], is_sound);
    }
    return is_sound;
  }

 private:
  // For a single problem, the columns of a panel take the place of the problems in a SIMD vector.
  static constexpr bool kIsSingle = std::is_same_v<Value, Scalar>;
  using PanelRow = std::conditional_t<kIsSingle, typename Simd<Scalar, kPanelWidth>::Type,
                                      std::array<Value, kPanelWidth>>;

  Value invert(int64_t unknown, Value entry, Value& is_sound) const {
    return inverse_pivot<Scalar>(unknown < shape_.n, entry, diagonals_[unknown], is_sound);
  }

  void push_short_columns(const Block& block, Value& all_sound) const {
    const Packed factor = factor_;
    const int32_t *targets = block.targets, *unknowns = shape_.unknowns;
    int64_t p = shape_.starts[block.first];
    Value is_sound = all_sound;
    block.short_columns.each([&](int64_t, auto length) {
      const Value inverse = factor[p] = invert(unknowns[p], factor[p], is_sound);
      ++p;
      repeat(0, length, [&](int64_t a) {
        const Value weight = factor[p + a] * inverse;
        repeat(a, length, [&](int64_t b) { factor[*targets++] -= weight * factor[p + b]; });
      });
      p += length;
    });
    all_sound = is_sound;
  }

  // Columns beyond the block are updated too, but not eliminated.
  void pull_long_columns(const Block& block, Value& is_sound) const {
    const Packed factor = factor_;
    const int32_t *starts = shape_.starts, *unknowns = shape_.unknowns;
    const auto [by_column, entries, columns] = block.scattered;
    for (int64_t first = block.first_long, size = shape_.size, width; first < size;
         first += width) {
      width = block.dense.reach(first) ? kPanelWidth : 1;
      if (width == kPanelWidth) update_panel(block.dense, first);
      for (int64_t j = first; j < first + width; ++j) {
        const int64_t begin = starts[j], end = starts[j + 1];
        bool is_spread = false;
        for (int64_t e = by_column[j]; e < by_column[j + 1]; ++e) {
          const int64_t from = entries[e], k = columns[e], length = starts[k + 1] - from;
          const Value weight = factor[from] * factor[starts[k]];
          if (length == end - begin) {  // the same rows
            repeat(0, length, [=](int64_t r) { factor[begin + r] -= weight * factor[from + r]; });
            continue;
          }
          Value* spread = work_;
          if (!std::exchange(is_spread, true))
            repeat(begin, end, [=](int64_t p) { spread[unknowns[p]] = Value{}; });
          repeat(from, from + length,
                 [=](int64_t p) { spread[unknowns[p]] -= weight * factor[p]; });
        }
        if (is_spread) repeat(begin, end, [&](int64_t p) { factor[p] += work_[unknowns[p]]; });
        if (j < block.last) factor[begin] = invert(unknowns[begin], factor[begin], is_sound);
      }
    }
  }

  // Applies the dense updates to the panel that starts at column j.
  void update_panel(const Updates& dense, int64_t j) const {
    const int64_t first = dense.starts[j], count = dense.starts[j + 1] - first;
    const int64_t length = shape_.starts[j + 1] - shape_.starts[j];
    const int32_t* entries = dense.entries + first;
    for (int64_t k = 0; k < count; ++k) {
      const Value inverse = factor_[shape_.starts[dense.columns[first + k]]];
#pragma GCC unroll 4
      for (int c = 0; c < kPanelWidth; ++c)
        work_[k * kPanelWidth + c] = factor_[entries[k] + c] * inverse;
    }
    int64_t r = 0;
    for (; kIsSingle && r + 8 <= length; r += 8)
      update_tile<kIsSingle ? 8 : 1>(entries, count, j, r);
    constexpr int kRows = kVectorBytes == 64 ? 4 : 3;  // as many as the registers hold
    for (; r + kRows <= length; r += kRows) update_tile<kRows>(entries, count, j, r);
    for (; r + 2 <= length; r += 2) update_tile<2>(entries, count, j, r);
    if (r < length) update_tile<1>(entries, count, j, r);
  }

  // Subtracts `count` columns' updates from kRows rows of a panel, accumulating in registers.
  template <int kRows>
  void update_tile(const int32_t* entries, int64_t count, int64_t j, int64_t offset) const {
    const Packed factor = factor_;
    const Value* weights = work_;
    PanelRow sums[kRows];
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r) sums[r] = PanelRow{};
    for (int64_t k = 0; k < count; ++k, weights += kPanelWidth) {
      const int64_t from = entries[k] + offset;
      if constexpr (kIsSingle) {
        PanelRow weight;
        std::memcpy(&weight, weights, sizeof weight);
#pragma GCC unroll 8
        for (int r = 0; r < kRows; ++r) sums[r] += factor[from + r] * weight;
      } else {
#pragma GCC unroll 4
        for (int c = 0; c < kPanelWidth; ++c) {
#pragma GCC unroll 4
          for (int r = 0; r < kRows; ++r) sums[r][c] += factor[from + r] * weights[c];
        }
      }
    }
#pragma GCC unroll 4
    for (int c = 0; c < kPanelWidth; ++c) {
      const int64_t top = shape_.starts[j + c] - c + offset;
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r) {
        if (offset + r >= c) factor[top + r] -= sums[r][c];
      }
    }
  }

  const Columns& shape_;
  const Packed factor_;
  const Value* const diagonals_;
  Value* const work_;
};

}  // namespace unrolled_qp
