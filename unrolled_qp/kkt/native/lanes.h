// Running one piece of scalar-looking code on several problems at once, one per SIMD lane.
#pragma once

#include <cstdint>
#include <cstring>

namespace unrolled_qp {

template <typename T, int W>
struct Simd {
  typedef T Type __attribute__((vector_size(W * sizeof(T))));
};

template <typename T>
struct Simd<T, 1> {
  using Type = T;
};

// W adjacent problems out of a batch of `count`, starting with problem `first`.
template <typename T, int W>
struct Lanes {
  using Scalar = T;
  using Value = typename Simd<T, W>::Type;

  // An array of shape (entries, count), in which one entry of all lanes is contiguous.
  struct Packed {
    T* data;
    int64_t stride;

    Value operator[](int64_t entry) const {
      Value value;
      std::memcpy(&value, data + entry * stride, sizeof value);  // it may be unaligned
      return value;
    }

    void set(int64_t entry, const Value& value) const {
      std::memcpy(data + entry * stride, &value, sizeof value);
    }
  };

  int64_t first;
  int64_t count;
  void* scratch;

  Packed packed(void* data) const { return {static_cast<T*>(data) + first, count}; }

  Value* workspace() const { return static_cast<Value*>(scratch); }

  // Transposes the lanes' rows of an array of shape (count, length) into `to`.
  void load(const void* data, int64_t length, Value* to) const {
    const T* from = static_cast<const T*>(data) + first * length;
    for (int64_t i = 0; i < length; ++i) {
      if constexpr (W == 1) {
        to[i] = from[i];
      } else {
        Value value;
#pragma GCC unroll 8
        for (int lane = 0; lane < W; ++lane) value[lane] = from[lane * length + i];
        to[i] = value;
      }
    }
  }

  void store(const Value* from, int64_t length, void* data) const {
    T* to = static_cast<T*>(data) + first * length;
    const T* scalars = reinterpret_cast<const T*>(from);
    for (int lane = 0; lane < W; ++lane) {
#pragma GCC unroll 4
      for (int64_t i = 0; i < length; ++i) to[lane * length + i] = scalars[i * W + lane];
    }
  }
};

constexpr int kMostLanes = 8;
constexpr int kWidestVectorBytes = 64;

template <typename T, int kVectorBytes, typename Job>
void run_batch(const Job& job, int64_t count, void* scratch) {
  constexpr int kFit = kVectorBytes / sizeof(T);
  constexpr int W = kFit < kMostLanes ? kFit : kMostLanes;
  int64_t first = 0;
  for (; first + W <= count; first += W) job(Lanes<T, W>{first, count, scratch});
  for (; first < count; ++first) job(Lanes<T, 1>{first, count, scratch});
}

// `flatten` inlines the whole job, so each of these holds a copy for its own instruction set.
#if defined(__x86_64__)
template <typename T, typename Job>
__attribute__((flatten, target("avx512f,avx512dq,avx512vl,fma"))) void run_avx512(
    const Job& job, int64_t count, void* scratch) {
  run_batch<T, 64>(job, count, scratch);
}

template <typename T, typename Job>
__attribute__((flatten, target("avx2,fma"))) void run_avx2(const Job& job, int64_t count,
                                                           void* scratch) {
  run_batch<T, 32>(job, count, scratch);
}
#endif

template <typename T, typename Job>
__attribute__((flatten)) void run_portable(const Job& job, int64_t count, void* scratch) {
  run_batch<T, 16>(job, count, scratch);
}

// Runs `job` on every problem of a batch, with the widest vectors that this processor has.
template <typename T, typename Job>
void run(const Job& job, int64_t count, void* scratch) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    return run_avx512<T>(job, count, scratch);
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return run_avx2<T>(job, count, scratch);
  }
#endif
  run_portable<T>(job, count, scratch);
}

}  // namespace unrolled_qp
