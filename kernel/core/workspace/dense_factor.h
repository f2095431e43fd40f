// A dense quasi-definite LDL', without pivoting and blocked for the registers.
//
// The lower triangle is stored in strips of kWidth rows. A strip holds one pack for each column up
// to the end of its square on the diagonal.
#pragma once

#include "../simd/shape.h"

namespace unrolled_qp {
namespace {

class DenseFactor {
 public:
  explicit DenseFactor(Index capacity)
      : entries_(before_strip(Shape::packs(capacity))),
        weights_(kWidth * Shape::packs(capacity)),
        pivots_(Shape::packs(capacity)),
        inverses_(Shape::packs(capacity)) {}

  // Starts a matrix of zeros.
  void clear(Index size) {
    size_ = size;
    strips_ = Shape::packs(size);
    std::fill_n(entries_.data(), before_strip(strips_), kZero);
  }

  // Entry j of the row is at [j * kWidth]. Those above the diagonal must stay zero.
  Scalar* row(Index i) { return reinterpret_cast<Scalar*>(strip(i / kWidth)) + i % kWidth; }

  // The first `positive` pivots should be positive and the others negative, and no smaller than
  // `least(i)`. It makes them so, and says whether they were.
  template <typename Least>
  bool decompose(Index positive, Least least) {
    bool is_sound = true;
    for (Index c = 0; c < strips_; ++c) {
      const Index first = c * kWidth;
      if (first > kSupernodeWidth && Deadline::Watch::sees_interrupt()) return false;
      for (Index k = 0; k < first; ++k) weights_[k] = strip(c)[k] * pivot(k);
      Index r = c;
      for (; r + 3 <= strips_; r += 3) update<3>(r, first);
      for (; r + 2 <= strips_; r += 2) update<2>(r, first);
      for (; r < strips_; ++r) update<1>(r, first);

      Pack square[kWidth], pivots, inverses;
      std::copy_n(strip(c) + first, kWidth, square);
#pragma GCC unroll 8
      for (int j = 0; j < kWidth; ++j) {
        const Scalar sign = first + j < positive ? 1 : -1, entry = sign * square[j][j];
        const Scalar smallest = first + j < size_ ? least(first + j) : 1;
        is_sound &= entry >= smallest || first + j >= size_;
        pivots[j] = sign * larger(magnitude(entry), smallest);
        inverses[j] = 1 / pivots[j];
        square[j] = lane_numbers() > j ? square[j] : 0;
        eliminate(square, j, square[j] * inverses[j]);
        square[j] *= inverses[j];
      }
      std::copy_n(square, kWidth, strip(c) + first);
      pivots_[c] = pivots, inverses_[c] = inverses;

      for (r = c + 1; r < strips_; ++r) {
        Pack tile[kWidth];
        std::copy_n(strip(r) + first, kWidth, tile);
#pragma GCC unroll 8
        for (int j = 0; j < kWidth; ++j) {
          eliminate(tile, j, square[j]);
          strip(r)[first + j] = tile[j] * inverses[j];
        }
      }
    }
    return is_sound;
  }

  // Overwrites the right-hand side, whose padding must be zero, with the solution.
  void substitute(Pack* u) const {
    Index first = 0;  // a unit vector starts with zeros
    while (first < strips_ && !any(u[first] != 0)) ++first;
    for (Index r = first; r < strips_; ++r) {
      const Pack* of_row = strip(r);
      const Scalar* known = reinterpret_cast<const Scalar*>(u);
      Pack sums[kWidth] = {};
      for (Index k = first * kWidth; k < r * kWidth; k += kWidth) {
#pragma GCC unroll 8
        for (int j = 0; j < kWidth; ++j) sums[j] += of_row[k + j] * known[k + j];
      }
      Pack value = u[r] - sum_of(sums);
#pragma GCC unroll 8
      for (int j = 0; j + 1 < kWidth; ++j) value -= of_row[r * kWidth + j] * value[j];
      u[r] = value;
    }
    for (Index c = strips_ - 1; c >= 0; --c) {
      Pack sums[kWidth] = {}, square[kWidth];
      for (Index r = strips_ - 1; r > c; --r) {
#pragma GCC unroll 8
        for (int j = 0; j < kWidth; ++j) sums[j] += strip(r)[c * kWidth + j] * u[r];
      }
      std::copy_n(strip(c) + c * kWidth, kWidth, square);
      transpose(sums);
      transpose(square);
      Pack value = u[c] * inverses_[c] - sum_of(sums);
#pragma GCC unroll 8
      for (int j = kWidth - 1; j > 0; --j) value -= square[j] * value[j];
      u[c] = value;
    }
  }

 private:
  static Index before_strip(Index r) { return kWidth * r * (r + 1) / 2; }
  Pack* strip(Index r) { return entries_.data() + before_strip(r); }
  const Pack* strip(Index r) const { return entries_.data() + before_strip(r); }
  Scalar pivot(Index k) const { return reinterpret_cast<const Scalar*>(pivots_.data())[k]; }

  static Integer lane_numbers() {
    Integer numbers{};
    for (int lane = 0; lane < kWidth; ++lane) numbers[lane] = lane;
    return numbers;
  }

  [[gnu::always_inline]] static Pack sum_of(const Pack (&packs)[kWidth]) {
    Pack even = packs[0], odd = packs[1];
    for (int j = 2; j < kWidth; j += 2) even += packs[j], odd += packs[j + 1];
    return even + odd;
  }

  // Subtracts column j of a tile from the later ones, by column j of L on the diagonal.
  [[gnu::always_inline]] static void eliminate(Pack (&tile)[kWidth], int j, Pack of_L) {
#pragma GCC unroll 8
    for (int later = j + 1; later < kWidth; ++later) tile[later] -= tile[j] * of_L[later];
  }

  // Subtracts the columns before `first` from the next kWidth, in kStrips strips from the r-th.
  template <int kStrips>
  void update(Index r, Index first) {
    Pack sums[kStrips][kWidth], *rows[kStrips];
#pragma GCC unroll 3
    for (int s = 0; s < kStrips; ++s) {
      rows[s] = strip(r + s);
#pragma GCC unroll 8
      for (int j = 0; j < kWidth; ++j) sums[s][j] = rows[s][first + j];
    }
    const Scalar* weights = reinterpret_cast<const Scalar*>(weights_.data());
    for (Index k = 0; k < first; ++k, weights += kWidth) {
#pragma GCC unroll 8
      for (int j = 0; j < kWidth; ++j) {
#pragma GCC unroll 3
        for (int s = 0; s < kStrips; ++s) sums[s][j] -= rows[s][k] * weights[j];
      }
    }
#pragma GCC unroll 3
    for (int s = 0; s < kStrips; ++s) {
#pragma GCC unroll 8
      for (int j = 0; j < kWidth; ++j) rows[s][first + j] = sums[s][j];
    }
  }

  Index size_ = 0, strips_ = 0;
  Vector entries_;  // of L, whose diagonal of ones is stored as zeros
  Vector weights_;  // the current strip of L D
  Vector pivots_, inverses_;
};

}  // namespace
}  // namespace unrolled_qp
