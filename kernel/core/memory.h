// Arrays that are cheap to make and drop, since each thread reuses the memory of its last ones.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace unrolled_qp {

constexpr size_t kHugePage = size_t{1} << 21;

// Asks for huge pages, as NumPy does. A large result is fresh memory, and faulting it in by small
// pages can take a third of the time of solving.
inline void prepare_to_fill([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kPage = 4096;
  const uintptr_t skipped = -reinterpret_cast<uintptr_t>(data) % kPage;
  if (bytes >= kHugePage)
    madvise(static_cast<char*>(data) + skipped, bytes - (skipped ? kPage : 0), MADV_HUGEPAGE);
#endif
}

// Blocks whose sizes are powers of two. A spare block holds a pointer to the next of its size.
class Pool {
 public:
  static Pool& of_thread() {
    thread_local Pool pool;
    return pool;
  }

  static int grade_for(size_t bytes) { return 64 - __builtin_clzll((bytes - !!bytes) | 63); }

  void* take(int grade) {
    void* block = spare_[grade];
    if (block) {
      spare_[grade] = *static_cast<void**>(block);
      return block;
    }
    bytes_ += size_t{1} << grade;
    block = ::operator new (size_t{1} << grade, alignment(grade));
    prepare_to_fill(block, size_t{1} << grade);
    return block;
  }

  void give_back(void* block, int grade) {
#if defined(UNROLLED_QP_SANITISED)  // reuse would hide a dangling pointer
    ::operator delete(block, alignment(grade));
#else
    *static_cast<void**>(block) = std::exchange(spare_[grade], block);
#endif
  }

  // At the end of a call, so that one large problem does not hold memory for ever.
  struct Trim {
    Trim() {}
    ~Trim() { of_thread().trim(size_t{1} << 25); }
  };

  void trim(size_t most_kept) {
    if (bytes_ <= most_kept) return;
    for (int grade = 0; grade < 64; ++grade) {
      for (void*& block = spare_[grade]; block;)
        ::operator delete(std::exchange(block, *static_cast<void**>(block)), alignment(grade));
    }
    bytes_ = 0;
  }

  ~Pool() { trim(0); }

 private:
  static std::align_val_t alignment(int grade) {
    return std::align_val_t{size_t{1} << grade >= kHugePage ? kHugePage : 64};
  }

  void* spare_[64] = {};
  size_t bytes_ = 0;
};

// An array of plain values, which start undefined.
template <typename T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size)
      : size_(size), pool_(&Pool::of_thread()), data_(static_cast<T*>(pool_->take(grade()))) {}
  Buffer(const Buffer& other) : Buffer(other.size_) {
    if (size_) std::memcpy(static_cast<void*>(data_), other.data_, size_ * sizeof(T));
  }
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer other) noexcept {
    swap(other);
    return *this;
  }
  ~Buffer() {
    if (data_) pool_->give_back(data_, grade());
  }

  T& operator[](ptrdiff_t index) { return data_[index]; }
  const T& operator[](ptrdiff_t index) const { return data_[index]; }
  T* data() { return data_; }
  const T* data() const { return data_; }
  ptrdiff_t size() const { return size_; }

 private:
  int grade() const { return Pool::grade_for(size_ * sizeof(T)); }

  void swap(Buffer& other) {
    std::swap(size_, other.size_);
    std::swap(pool_, other.pool_);
    std::swap(data_, other.data_);
  }

  size_t size_ = 0;
  Pool* pool_ = nullptr;
  T* data_ = nullptr;
};

}  // namespace unrolled_qp
