// A left-looking supernodal LDL'. Nearly all its work is one matrix product, in `multiply_tile`.
#include "supernodes.h"

#include <algorithm>
#include <numeric>

#include "../deadline.h"
#include "../memory.h"
#include "dense.h"
#include "pivots.h"

namespace unrolled_qp {
namespace {

static_assert(kVectorBytes / sizeof(float) <= kFactorPadding, "a read would leave the factor");

constexpr int kColumns = 4, kMostVectors = 3;  // of a tile, which fills the registers

template <typename T>
void subtract(T* from, Lane<T> amount) {
  store(from, load(from) - amount);
}

// What the first `depth` columns of a source subtract from `columns` columns of a target. It spans
// the source's rows from `first_row` on, of which the first ones are those columns.
template <typename T>
class Update {
 public:
  Update(T* factor, const Supernode& source, int64_t depth, int64_t first_row, int64_t columns,
         T* weights)
      : factor_(factor),
        block_(factor + source.entry(first_row, 0)),
        stride_(source.height()),
        depth_(depth),
        rows_(source.rows - first_row),
        columns_(columns),
        weights_(weights) {
    for (int64_t k = 0; k < depth; ++k) {
      const T inverse = factor[source.pivot(k)], *column = block_ + k * stride_;
      for (int64_t first = 0; first < columns; first += kColumns) {
        T* to = weights + first * depth + k * kColumns;
        for (int c = 0; c < kColumns; ++c) to[c] = column[first + c] * inverse;
      }
    }
  }

  // `places` has the target's row for each row of the update.
  void apply(const Supernode& target, const int32_t* places) const {
    constexpr int64_t kRows = kMostVectors * kLanes<T>;
    int64_t row = 0;
    for (; rows_ - row > kRows - kLanes<T>; row += kRows) apply<kMostVectors>(target, places, row);
    if (rows_ - row > kLanes<T>) return apply<2>(target, places, row);
    if (rows_ > row) apply<1>(target, places, row);
  }

 private:
  template <int kVectors>
  void apply(const Supernode& target, const int32_t* places, int64_t row) const {
    constexpr int64_t kRows = kVectors * kLanes<T>;
    const int64_t rows = std::min(kRows, rows_ - row), skipped = target.skipped();
    const bool is_whole = rows == kRows && places[row + kRows - 1] - places[row] == kRows - 1 &&
                          places[row] >= skipped;
    // A tile that crosses the diagonal also writes above it, where nothing is kept.
    for (int64_t first = 0; first < std::min(columns_, row + rows); first += kColumns) {
      Lane<T> sums[kColumns][kVectors];
      multiply_tile(row, first, sums);
      for (int c = 0; c < std::min<int64_t>(kColumns, columns_ - first); ++c) {
        T* column = factor_ + target.entry(skipped, places[first + c]);
        if (is_whole) {
          for (int v = 0; v < kVectors; ++v)
            subtract(column + places[row] - skipped + v * kLanes<T>, sums[c][v]);
        } else {
          const T* amounts = reinterpret_cast<const T*>(sums[c]);
          for (int64_t r = 0; r < rows; ++r)
            column[std::max<int64_t>(places[row + r] - skipped, 0)] -= amounts[r];
        }
      }
    }
  }

  // Beyond the last row or column it multiplies whatever lies there, and `apply` ignores that.
  template <int kVectors>
  void multiply_tile(int64_t row, int64_t column, Lane<T> (&result)[kColumns][kVectors]) const {
    Lane<T> sums[kColumns][kVectors] = {};
    const T *block = block_ + row, *weights = weights_ + column * depth_;
    for (int64_t k = 0; k < depth_; ++k, block += stride_, weights += kColumns) {
#pragma GCC unroll 4
      for (int c = 0; c < kColumns; ++c) {
#pragma GCC unroll 3
        for (int v = 0; v < kVectors; ++v) sums[c][v] += load(block + v * kLanes<T>) * weights[c];
      }
    }
#pragma GCC unroll 4
    for (int c = 0; c < kColumns; ++c) {
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) result[c][v] = sums[c][v];
    }
  }

  T* const factor_;
  const T* const block_;
  const int64_t stride_, depth_, rows_, columns_;
  const T* const weights_;
};

}  // namespace

template <typename T>
void Supernodal<T>::load(const Supernodes& shape, const T* values, T* factor) {
  std::fill(factor + shape.first_entry, factor + shape.last_entry, T{});
  for (int64_t k = 0; k < shape.given; ++k) factor[shape.places[k]] = values[shape.sources[k]];
}

template <typename T>
void Supernodal<T>::eliminate(const Supernodes& shape, const T* diagonals, T* factor, T& is_sound) {
  Buffer<T> weights(kSupernodeWidth * kSupernodeWidth);
  Buffer<int32_t> row_of(shape.size), places(shape.tallest), in_order(shape.tallest);
  std::iota(in_order.data(), in_order.data() + shape.tallest, 0);

  for (int64_t s = 0; s < shape.count; ++s) {
    const Supernode& target = shape.all[s];
    if (target.rows > kSupernodeWidth && Deadline::Watch::sees_interrupt()) {
      is_sound = 0;
      return;
    }
    const int32_t* unknowns = shape.unknowns + target.first_row;
    for (int32_t row = 0; row < target.rows; ++row) row_of[unknowns[row]] = row;

    for (int64_t k = shape.overlap_starts[s]; k < shape.overlap_starts[s + 1]; ++k) {
      const auto [index, first_row, columns] = shape.overlaps[k];
      const Supernode& source = shape.all[index];
      const int32_t* reached = shape.unknowns + source.first_row + first_row;
      for (int64_t r = 0; r < source.rows - first_row; ++r) places[r] = row_of[reached[r]];
      Update<T>(factor, source, source.width, first_row, columns, weights.data())
          .apply(target, places.data());
    }

    for (int64_t j = 0; j < target.width; ++j) {
      if (!target.is_diagonal) {
        const int64_t first = j - j % kColumns;
        if (j == first && j > 0) {
          Update<T>(factor, target, j, j, std::min<int64_t>(kColumns, target.width - j),
                    weights.data())
              .apply(target, in_order.data() + j);
        }
        for (int64_t k = first; k < j; ++k) {
          const T* column = factor + target.entry(j, k);
          add_multiple(factor + target.pivot(j), -*column * factor[target.pivot(k)], column,
                       target.rows - j);
        }
      }
      T& pivot = factor[target.pivot(j)];
      pivot = inverse_pivot<T>(unknowns[j] < shape.n, pivot, diagonals[unknowns[j]], is_sound);
    }
  }
}

template <typename T>
void Supernodal<T>::substitute(const Supernodes& shape, const T* factor, T* u) {
  Buffer<T> gathered(shape.tallest);
  T* const x = gathered.data();
  for (int64_t s = 0; s < shape.count; ++s) {
    const Supernode& node = shape.all[s];
    const int32_t* unknowns = shape.unknowns + node.first_row;
    for (int64_t r = 0; r < node.rows; ++r) x[r] = u[unknowns[r]];
    for (int64_t j = 0; j < node.width; ++j) {
      const T* pivot = factor + node.pivot(j);
      const int64_t below = node.first_below(j);
      add_multiple(x + below, -x[j] * *pivot, pivot + 1, node.rows - below);
    }
    for (int64_t r = 0; r < node.rows; ++r) u[unknowns[r]] = x[r];
  }
  for (int64_t s = shape.count - 1; s >= 0; --s) {
    const Supernode& node = shape.all[s];
    const int32_t* unknowns = shape.unknowns + node.first_row;
    for (int64_t r = 0; r < node.rows; ++r) x[r] = u[unknowns[r]];
    for (int64_t j = node.width - 1; j >= 0; --j) {
      const T* pivot = factor + node.pivot(j);
      const int64_t below = node.first_below(j);
      u[unknowns[j]] = x[j] = (x[j] - dot(pivot + 1, x + below, node.rows - below)) * *pivot;
    }
  }
}

template struct Supernodal<float>;
template struct Supernodal<double>;

}  // namespace unrolled_qp
