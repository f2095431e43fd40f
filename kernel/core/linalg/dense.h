// Loops over adjacent numbers of a single problem, in SIMD vectors.
#pragma once

#include <cstdint>
#include <cstring>

#include "reductions.h"

namespace unrolled_qp {

template <typename T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <typename T>
using Lane = typename Simd<T, kLanes<T>>::Type;

template <typename T>
Lane<T> load(const T* from) {
  Lane<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename T>
void store(T* to, Lane<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

// Reduces the products left[i] * right[i].
template <typename Reduce = Sum, typename T>
[[gnu::always_inline]] inline T dot(const T* left, const T* right, int64_t length) {
  constexpr int kStep = kLanes<T>;
  const auto terms = [=](int64_t i) { return load(left + i) * load(right + i); };
  Lane<T> a{};
  int64_t i = 0;
  if (length >= 4 * kStep) {  // a long chain is split, so that its links overlap in time
    Lane<T> b{}, c{}, d{};
    for (; i + 4 * kStep <= length; i += 4 * kStep) {
      a = Reduce::of(a, terms(i)), b = Reduce::of(b, terms(i + kStep));
      c = Reduce::of(c, terms(i + 2 * kStep)), d = Reduce::of(d, terms(i + 3 * kStep));
    }
    a = Reduce::of(Reduce::of(a, b), Reduce::of(c, d));
  }
  for (; i + kStep <= length; i += kStep) a = Reduce::of(a, terms(i));
  T even = a[0], odd = a[1];
  for (int lane = 2; lane < kStep; lane += 2)
    even = Reduce::of(even, a[lane]), odd = Reduce::of(odd, a[lane + 1]);
  for (; i < length; ++i) odd = Reduce::of(odd, left[i] * right[i]);
  return Reduce::of(even, odd);
}

// Reduces weight * terms[i] into each to[i].
template <typename Reduce = Sum, typename T>
[[gnu::always_inline]] inline void add_multiple(T* to, T weight, const T* terms, int64_t length) {
  int64_t i = 0;
#pragma GCC unroll 2
  for (; i + kLanes<T> <= length; i += kLanes<T>)
    store(to + i, Reduce::of(load(to + i), weight * load(terms + i)));
  for (; i < length; ++i) to[i] = Reduce::of(to[i], weight * terms[i]);
}

}  // namespace unrolled_qp
