// Arrays that a warp's threads share. Follows kernel/core/memory.h.
//
// Their elements are interleaved: the warp's first elements come first, then its second ones. Its
// threads follow the same tables, so they touch adjacent addresses, which a GPU reads at once.
#pragma once

#include <type_traits>

#include "threads.h"

namespace unrolled_qp {
namespace {

// Blocks whose sizes are powers of two, carved from the warp's arena. All threads make each call.
class Pool {
 public:
  DEVICE static Pool& of_warp() {
    __shared__ Pool pool;
    return pool;
  }

  DEVICE static int grade_for(size_t bytes) { return 64 - __clzll((bytes - !!bytes) | 63); }

  DEVICE void reset(char* arena, size_t bytes) {
    if (thread_in_warp() > 0) return;
    for (void*& block : spare_) block = nullptr;
    next_ = arena, left_ = bytes;
  }

  DEVICE_CALL void* take(size_t bytes) {
    void* block = thread_in_warp() == 0 ? pop(bytes) : nullptr;
    synchronise();
    return reinterpret_cast<void*>(from_first_in_warp(reinterpret_cast<uint64_t>(block)));
  }

  DEVICE_CALL void give_back(void* block, size_t bytes) {
    synchronise();
    if (thread_in_warp() > 0) return;
    if (kIsSanitised) return free(block);
    void*& first = spare_[grade_for(bytes)];
    *static_cast<void**>(block) = first;
    first = block;
  }

 private:
#if defined(UNROLLED_QP_SANITISED)  // reuse or an arena would hide a stray pointer
  static constexpr bool kIsSanitised = true;
#else
  static constexpr bool kIsSanitised = false;
#endif

  DEVICE void* pop(size_t bytes) {
    if (kIsSanitised) return malloc(bytes);
    const int grade = grade_for(bytes);
    if (void* block = spare_[grade]) {
      spare_[grade] = *static_cast<void**>(block);
      return block;
    }
    const size_t size = size_t{1} << grade;
    if (size > left_) __trap();  // only if kernel/core/memory_bound.h is wrong
    left_ -= size, next_ += size;
    return next_ - size;
  }

  void* spare_[64];
  char* next_;
  size_t left_;
};

// A plain number is an entry of a problem, which any of that problem's threads may use. Other
// elements are made of lanes, and each thread has its own.
template <typename T>
constexpr bool kIsEntry = std::is_floating_point_v<T>;

template <typename T>
class Pointer {
 public:
  // To element `first` of a block.
  DEVICE Pointer(T* block, Index first) : block_(block), first_(first) {}

  template <typename Mutable>
  DEVICE Pointer(Pointer<Mutable> other) : block_(other.block_), first_(other.first_) {}

  DEVICE T& operator[](Index index) const {
    index += first_;
    if constexpr (kIsEntry<T>) {
      const Index lane = index & (threads_per_problem() - 1);
      return block_[(index - lane) * problems_per_warp() +
                    problem_in_warp() * threads_per_problem() + lane];
    } else {
      return block_[index * warpSize + thread_in_warp()];
    }
  }

  DEVICE Pointer operator+(Index elements) const { return {block_, first_ + elements}; }
  DEVICE Pointer operator-(Index elements) const { return {block_, first_ - elements}; }

  template <typename To>
  DEVICE Pointer<To> as() const {
    static_assert(sizeof(To) == sizeof(T) && !kIsEntry<T>);
    return {reinterpret_cast<To*>(block_), kIsEntry<To> ? first_ * threads_per_problem() : first_};
  }

 private:
  template <typename>
  friend class Pointer;

  T* block_;
  Index first_;
};

template <typename To, typename From>
DEVICE Pointer<To> viewed_as(Pointer<From> pointer) {
  return pointer.template as<To>();
}

template <typename T>
class Buffer {
 public:
  Buffer() = default;
  DEVICE explicit Buffer(Index size)
      : size_(size), block_(static_cast<T*>(Pool::of_warp().take(bytes()))) {}
  DEVICE_CALL Buffer(const Buffer& other) : Buffer(other.size_) {
    const Index end = per_thread() * warpSize;
    for (Index i = thread_in_warp(); i < end; i += warpSize) block_[i] = other.block_[i];
  }
  DEVICE Buffer(Buffer&& other) noexcept { swap(other); }
  DEVICE Buffer& operator=(Buffer other) noexcept {
    swap(other);
    return *this;
  }
  DEVICE ~Buffer() {
    if (block_) Pool::of_warp().give_back(block_, bytes());
  }

  DEVICE T& operator[](Index index) { return data()[index]; }
  DEVICE const T& operator[](Index index) const { return data()[index]; }
  DEVICE Pointer<T> data() { return {block_, 0}; }
  DEVICE Pointer<const T> data() const { return {block_, 0}; }
  DEVICE Index size() const { return size_; }

 private:
  DEVICE Index per_thread() const {
    return kIsEntry<T> ? (size_ + threads_per_problem() - 1) / threads_per_problem() : size_;
  }
  DEVICE size_t bytes() const { return size_t(per_thread()) * warpSize * sizeof(T); }

  DEVICE void swap(Buffer& other) {
    const Index size = size_;
    T* const block = block_;
    size_ = other.size_, block_ = other.block_;
    other.size_ = size, other.block_ = block;
  }

  Index size_ = 0;
  T* block_ = nullptr;
};

}  // namespace
}  // namespace unrolled_qp
