// SIMD vectors. The kernel is built once for each instruction set.
#pragma once

#include <cmath>
#include <type_traits>

#include "../device.h"

#if defined(__AVX__)
#include <immintrin.h>
#endif

namespace unrolled_qp {

#if defined(VECTOR_BYTES)  // lets a test run wide vectors on any processor
constexpr int kVectorBytes = VECTOR_BYTES;
#elif defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <typename T, int W>
struct Simd {
  typedef T Type __attribute__((vector_size(W * sizeof(T))));
  typedef T Unaligned __attribute__((vector_size(W * sizeof(T)), aligned(sizeof(T))));
};

template <typename T>
struct Simd<T, 1> {
  using Type = T;
  using Unaligned = T;
};

template <typename Value>
DEVICE Value magnitude(Value a) {
  if constexpr (std::is_floating_point_v<Value>) {
    return std::fabs(a);
  } else {
    using Bits = decltype(a < a);
    return Value(Bits(a) & ~Bits(-Value{}));
  }
}

// Each gives `b` if either is NaN.
template <typename Value>
DEVICE Value larger(Value a, Value b) {
  return a > b ? a : b;
}

template <typename Value>
DEVICE Value smaller(Value a, Value b) {
  return a < b ? a : b;
}

template <typename Value>
unsigned sign_bits(Value a) {
  const auto bits = decltype(a < a)(a);
  unsigned signs = 0;
  for (unsigned lane = 0; lane < sizeof a / sizeof a[0]; ++lane) signs |= (bits[lane] < 0) << lane;
  return signs;
}

#if defined(__AVX512DQ__)
inline unsigned sign_bits(__v8df a) { return _mm512_movepi64_mask(__m512i(a)); }
inline unsigned sign_bits(__v16sf a) { return _mm512_movepi32_mask(__m512i(a)); }
#endif

#if defined(__AVX__)
inline unsigned sign_bits(__v4df a) { return _mm256_movemask_pd(a); }
inline unsigned sign_bits(__v8sf a) { return _mm256_movemask_ps(a); }

// GCC makes two instructions of each
inline __v4df larger(__v4df a, __v4df b) { return _mm256_max_pd(a, b); }
inline __v8sf larger(__v8sf a, __v8sf b) { return _mm256_max_ps(a, b); }
inline __v4df smaller(__v4df a, __v4df b) { return _mm256_min_pd(a, b); }
inline __v8sf smaller(__v8sf a, __v8sf b) { return _mm256_min_ps(a, b); }
#endif

}  // namespace unrolled_qp
