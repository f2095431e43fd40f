// Arrays that are cheap to make and drop, since a pool reuses the memory of the last ones.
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
// A pool must outlive its blocks, and only one thread at a time may use it.
class Pool {
 public:
  // While it lives, this thread's new buffers take their memory from `pool`.
  class Scope {
   public:
    explicit Scope(Pool& pool) : outer_(std::exchange(current_, &pool)) {}
    Scope(const Scope&) = delete;
    ~Scope() { current_ = outer_; }

   private:
    Pool* outer_;
  };

  // At the end of a call, so that one large problem does not hold a thread's memory for ever.
  struct Trim {
    Trim() {}
    ~Trim() { of_thread().trim(size_t{1} << 25); }
  };

  Pool() = default;
  Pool(const Pool&) = delete;
  ~Pool() {
    trim(0);
    ::operator delete(arena_, alignment(reserved_));
  }

  // That of the innermost scope, or else the thread's own.
  static Pool& current() { return *(current_ ? current_ : current_ = &of_thread()); }

  static int grade_for(size_t bytes) { return 64 - __builtin_clzll((bytes - !!bytes) | 63); }
  static size_t block_for(size_t bytes) { return size_t{1} << grade_for(bytes); }

  // Allocates the pool's one arena. New blocks are carved from it, and come from the heap only if
  // it runs out. A block keeps its size, so the arena must hold the most blocks of each size that
  // are ever in use at once.
  void reserve(size_t bytes) {
    if (arena_ || kIsSanitised) return;
    arena_ = static_cast<char*>(allocate(bytes));
    reserved_ = bytes;
  }

  size_t bytes_carved() const { return carved_; }
  size_t bytes_from_heap() const { return from_heap_; }

  void* take(int grade) {
    void* block = spare_[grade];
    if (!block) return new_block(size_t{1} << grade);
    spare_[grade] = *static_cast<void**>(block);
    return block;
  }

  void give_back(void* block, int grade) {
    if (kIsSanitised) return ::operator delete(block, alignment(size_t{1} << grade));
    *static_cast<void**>(block) = std::exchange(spare_[grade], block);
  }

 private:
#if defined(UNROLLED_QP_SANITISED)  // reuse or an arena would hide a stray pointer
  static constexpr bool kIsSanitised = true;
#else
  static constexpr bool kIsSanitised = false;
#endif

  static Pool& of_thread() {
    thread_local Pool pool;
    return pool;
  }

  static std::align_val_t alignment(size_t bytes) {
    return std::align_val_t{bytes >= kHugePage ? kHugePage : 64};
  }

  static void* allocate(size_t bytes) {
    void* memory = ::operator new(bytes, alignment(bytes));
    prepare_to_fill(memory, bytes);
    return memory;
  }

  [[gnu::noinline]] void* new_block(size_t bytes) {
    if (bytes <= reserved_ - carved_) return arena_ + std::exchange(carved_, carved_ + bytes);
    from_heap_ += bytes;
    return allocate(bytes);
  }

  bool is_carved(const void* block) const {
    return reinterpret_cast<uintptr_t>(block) - reinterpret_cast<uintptr_t>(arena_) < reserved_;
  }

  void trim(size_t most_kept) {
    if (from_heap_ <= most_kept) return;
    for (int grade = 0; grade < 64; ++grade) {
      while (spare_[grade]) {
        void* block = take(grade);
        if (!is_carved(block)) ::operator delete(block, alignment(size_t{1} << grade));
      }
    }
    from_heap_ = 0;
  }

  static inline thread_local Pool* current_ = nullptr;

  void* spare_[64] = {};
  char* arena_ = nullptr;
  size_t reserved_ = 0, carved_ = 0, from_heap_ = 0;
};

// An array of plain values, which start undefined. It goes back to the pool that it came from.
template <typename T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size)
      : size_(size), pool_(&Pool::current()), data_(static_cast<T*>(pool_->take(grade()))) {}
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
