// Running one piece of scalar-looking code on several problems at once, one per SIMD lane.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../core/simd/vectors.h"

namespace unrolled_qp {

// W adjacent problems out of a batch of `count`, starting with problem `first`.
template <typename T, int W>
struct Lanes {
  using Scalar = T;
  using Value = typename Simd<T, W>::Type;

  // An array of shape (entries, count), in which one entry of all lanes is contiguous.
  struct Packed {
    T* data;
    int64_t stride;

    typename Simd<T, W>::Unaligned& operator[](int64_t entry) const {
      return *reinterpret_cast<typename Simd<T, W>::Unaligned*>(data + entry * stride);
    }
  };

  int64_t first;
  int64_t count;

  Packed packed(void* data) const { return {static_cast<T*>(data) + first, count}; }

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

// Runs `job` on every problem of a batch. JAX gives groups of eight, so no vector takes more.
template <typename T, typename Job>
void run(const Job& job, int64_t count) {
  constexpr int W = std::min<int>(kVectorBytes / sizeof(T), 8);
  int64_t first = 0;
  for (; first + W <= count; first += W) job(Lanes<T, W>{first, count});
  for (; first < count; ++first) job(Lanes<T, 1>{first, count});
}

}  // namespace unrolled_qp
