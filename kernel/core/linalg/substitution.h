// Solving with a factor from ldl.h. A `Value` holds one number of each problem.
#pragma once

#include <algorithm>

#include "ldl.h"

namespace unrolled_qp {

// The last columns of a factor are often dense. A single problem copies their unknowns to adjacent
// places, where SIMD loops take them, and also each earlier column that has all later rows.
template <typename T>
class DenseTail {
 public:
  DenseTail(const Columns& shape, const T* factor) : shape_(shape), factor_(factor) {
    const int32_t* starts = shape.starts + shape.size;
    while (!shape.is_large && size_ < std::min(shape.size, kMostColumns) &&
           starts[-size_] - starts[-size_ - 1] == size_ + 1) {
      ++size_;
    }
    if (size_ < kLeastColumns) size_ = 0;
    std::fill_n(u_, size_, 0);
  }

  int64_t first() const { return shape_.size - size_; }

  bool covers(int64_t pivot, int64_t length) const {
    return length <= size_ && shape_.unknowns[pivot + 1] == unknown(size_ - length);
  }

  void subtract(T weight, int64_t pivot, int64_t length) {
    add_multiple(u_ + size_ - length, -weight, factor_ + pivot + 1, length);
  }

  T known(int64_t pivot, int64_t length) const {
    return dot(factor_ + pivot + 1, u_ + size_ - length, length);
  }

  // Forwards and then backwards through its own columns.
  void substitute(T* u) {
    const int32_t* pivots = shape_.starts + first();
    for (int64_t k = 0; k < size_; ++k) u_[k] += u[unknown(k)];
    for (int64_t k = 0; k < size_; ++k)
      subtract(u_[k] * factor_[pivots[k]], pivots[k], size_ - k - 1);
    for (int64_t k = size_ - 1; k >= 0; --k)
      u[unknown(k)] = u_[k] = (u_[k] - known(pivots[k], size_ - k - 1)) * factor_[pivots[k]];
  }

 private:
  static constexpr int64_t kLeastColumns = 32, kMostColumns = 800;

  int64_t unknown(int64_t k) const { return shape_.unknowns[shape_.starts[first() + k]]; }

  const Columns& shape_;
  const T* const factor_;
  int64_t size_ = 0;
  T u_[kMostColumns];
};

// Overwrites the right-hand side `u` with the solution.
template <typename Packed, typename Value>
void substitute(const Columns& shape, Packed factor, Value* u) {
  constexpr bool kIsSingle = std::is_floating_point_v<Value>;
  constexpr bool kHasTail = kIsSingle && std::is_pointer_v<Packed>;  // so its entries are adjacent
  const int32_t *starts = shape.starts, *unknowns = shape.unknowns;
  auto own_tail = [&] {
    if constexpr (kHasTail)
      return DenseTail<Value>(shape, &factor[0]);
    else
      return nullptr;
  }();
  const auto tail = &own_tail;
  int64_t end = shape.size;
  if constexpr (kHasTail) end = tail->first();

  shape.by_length.each([=](int64_t j, auto length) {
    const int64_t pivot = starts[j], below = pivot + 1;
    const Value weight = u[unknowns[pivot]] * factor[pivot];
    if constexpr (kHasTail) {
      if (weight == 0 || j >= end) return;
      if (is_long(length) && tail->covers(pivot, length))
        return tail->subtract(weight, pivot, length);
    }
    repeat(0, length, [=](int64_t k) { u[unknowns[below + k]] -= weight * factor[below + k]; });
  });
  if constexpr (kHasTail) tail->substitute(u);
  if constexpr (kIsSingle) {
    if (shape.is_large) Supernodal<Value>::substitute(shape.supernodes, &factor[0], u);
  }
  shape.by_length.each_backwards([=](int64_t j, auto length) {
    const int64_t pivot = starts[j], last = pivot + length;
    Value& own = u[unknowns[pivot]];
    if constexpr (kHasTail) {
      if (j >= end) return;
      if (is_long(length) && tail->covers(pivot, length))
        return void(own = (own - tail->known(pivot, length)) * factor[pivot]);
    }
    // The nearest unknown was found last, so it comes last here.
    const Value known =
        reduce<Sum>(length, [=](int64_t k) { return factor[last - k] * u[unknowns[last - k]]; });
    own = (own - known) * factor[pivot];
  });
}

}  // namespace unrolled_qp
