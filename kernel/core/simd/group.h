// The problems that are solved together, and copying between their arrays and the lanes.
#pragma once

#include <algorithm>

#include "../call.h"
#include "lanes.h"

namespace unrolled_qp {
namespace {

// Swaps the blocks of kBlock lanes that lie off the diagonal of two rows.
template <int kBlock, int... kLane>
void swap_blocks(Pack& a, Pack& b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
#define SHUFFLE(lanes) __builtin_shufflevector(a, b, lanes...)
#else
#define SHUFFLE(lanes) __builtin_shuffle(a, b, Mask{lanes...})
#endif
  const Pack first = SHUFFLE((kLane & kBlock ? kWidth + kLane - kBlock : kLane));
  b = SHUFFLE((kLane & kBlock ? kWidth + kLane : kLane + kBlock));
  a = first;
#undef SHUFFLE
}

template <int kBlock = 1>
[[gnu::always_inline]] inline void transpose(Pack (&square)[kWidth]) {
  for (int row = 0; row < kWidth; ++row) {
    if (row & kBlock) continue;
    swap_blocks<kBlock>(square[row], square[row + kBlock],
                        std::make_integer_sequence<int, kWidth>());
  }
  if constexpr (2 * kBlock < kWidth) transpose<2 * kBlock>(square);
}

class Group {
 public:
  explicit Group(const Batch& batch) : batch_(&batch) {}

  // Moves on to problems that no thread has taken.
  bool take_next() {
    const Index first = __atomic_fetch_add(&batch_->next, kProblems, __ATOMIC_RELAXED);
    size_ = std::min<Index>(kProblems, batch_->wanted() - first);
    for (int problem = 0; problem < size_; ++problem)
      members_[problem] = batch_->listed ? batch_->listed[first + problem] : first + problem;
    return size_ > 0;
  }

  Index size() const { return size_; }
  Index member() const { return members_[0]; }
  void add(const Group& other, int problem) { members_[size_++] = other.members_[problem]; }

  // Spare lanes repeat the last problem.
  template <typename T>
  T* values(const Array& array, int problem = 0) const {
    const Index member = members_[std::min<Index>(problem, size_ - 1)];
    return static_cast<T*>(array.data) + batch_->position(array, member) * array.length;
  }

  bool has_values_of(const Group& other, const Array& array) const {
    for (int problem = 0; array && problem < kProblems; ++problem) {
      const Scalar *mine = values<Scalar>(array, problem),
                   *its = other.values<Scalar>(array, problem);
      if (mine != its && std::memcmp(mine, its, array.length * sizeof(Scalar))) return false;
    }
    return true;
  }

  template <typename T = Scalar>
  void read(const Array& array, void* entries) const {
    if (!array) return;
    const T* from[kProblems];
    for (int problem = 0; problem < kProblems; ++problem) from[problem] = values<T>(array, problem);
    if constexpr (!BATCHED && std::is_same_v<T, Scalar>)
      return void(std::memcpy(entries, from[0], array.length * sizeof(T)));
    const Index length = array.length, squares = in_squares<T>(length);
    for (Index i = 0; i < squares; i += kWidth) {
      Pack square[kWidth];
      for (int row = 0; row < kProblems; ++row)
        std::memcpy(&square[row], from[row] + i, sizeof(Pack));
      transpose(square);
      for (int row = 0; row < kProblems; ++row) static_cast<Pack*>(entries)[i + row] = square[row];
    }
    for (int problem = 0; problem < kProblems; ++problem) {
      Scalar* to = static_cast<Scalar*>(entries) + problem;
      for (Index i = squares; i < length; ++i) to[i * kProblems] = from[problem][i];
    }
  }

  // An array of one number, which is zero if absent.
  template <typename T = Scalar, typename V = Pack>
  V number(const Array& array) const {
    V lanes{};
    for (int lane = 0; array && lane < kWidth; ++lane) lanes[lane] = *values<T>(array, lane);
    return lanes;
  }
  Mask integer(const Array& array) const { return number<int32_t, Mask>(array); }
  Mask flag(const Array& array) const { return number<bool, Mask>(array) != 0; }

  template <typename T = Scalar>
  void write(const Array& array, const void* entries) const {
    if (!array) return;
    T* to[kProblems];
    for (int problem = 0; problem < kProblems; ++problem) to[problem] = values<T>(array, problem);
    if constexpr (!BATCHED && std::is_same_v<T, Scalar>)
      return void(std::memcpy(to[0], entries, array.length * sizeof(T)));
    const Index length = array.length, squares = size_ == kProblems ? in_squares<T>(length) : 0;
    for (Index i = 0; i < squares; i += kWidth) {
      Pack square[kWidth];
      for (int row = 0; row < kProblems; ++row)
        square[row] = static_cast<const Pack*>(entries)[i + row];
      transpose(square);
      for (int row = 0; row < kProblems; ++row)
        std::memcpy(static_cast<void*>(to[row] + i), &square[row], sizeof(Pack));
    }
    for (int problem = 0; problem < size_; ++problem) {
      const Scalar* from = static_cast<const Scalar*>(entries) + problem;
      for (Index i = squares; i < length; ++i) to[problem][i] = from[i * kProblems];
    }
  }

  void clear(const Array& array) const {
    for (int problem = 0; array && problem < size_; ++problem)
      std::fill_n(values<Scalar>(array, problem), array.length, 0);
  }

  template <typename T = Scalar, typename V>
  void write_number(const Array& array, V lanes) const {
    for (int problem = 0; array && problem < size_; ++problem) {
      *values<T>(array, problem) = lanes[problem];
    }
  }

 private:
  // How many of the entries can be transposed in registers.
  template <typename T>
  static Index in_squares(Index length) {
    return BATCHED && std::is_same_v<T, Scalar> ? length - length % kWidth : 0;
  }

  const Batch* batch_;
  Index members_[kProblems] = {}, size_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
