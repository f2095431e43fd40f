// Packs of numbers, for code that reads as if it worked on one entry of one problem.
//
// A `Pack` is a CPU's SIMD vector, or has a lane in each thread of a GPU's warp. It holds one or
// more entries of one or more problems. A number that belongs to a whole problem is a `Pack` too,
// which repeats it in each of that problem's lanes. So one piece of code serves them all.
//
// Only `any` may decide a branch. Nor may an arm of `mask ? a : b` reduce over a problem's entries,
// since some of a warp's threads would skip it.
#pragma once

#include <cmath>
#include <cstdint>

#if defined(IN_WARP)
#include <warp/algebra.h>
#include <warp/deadline.h>
#include <warp/group.h>
#else
#include "group.h"
#endif

namespace unrolled_qp {
namespace {

using Integer = Mask;

DEVICE constexpr Pack kZero{};
DEVICE constexpr Mask kFalse{}, kTrue = ~Mask{};

DEVICE inline Pack splat(Scalar value) { return value - kZero; }
DEVICE inline Integer whole(int32_t value) { return kFalse + value; }
DEVICE inline Pack real(Integer value) { return converted<Pack>(value); }

DEVICE inline Pack abs(Pack a) { return magnitude(a); }
DEVICE inline Pack sign(Pack a) { return a > 0 ? splat(1) : a < 0 ? splat(-1) : a; }
DEVICE inline Mask is_finite(Pack a) { return abs(a) < kInfinity; }

// These pass on a NaN in their first argument.
DEVICE inline Pack max(Pack a, Pack b) { return larger(b, a); }
DEVICE inline Pack min(Pack a, Pack b) { return smaller(b, a); }
DEVICE inline Pack max(Pack a, Scalar b) { return max(a, splat(b)); }
DEVICE inline Pack min(Pack a, Scalar b) { return min(a, splat(b)); }

template <typename Function>
DEVICE Pack by_lane(Pack a, Function function) {
  for (int lane = 0; lane < kWidth; ++lane) a[lane] = function(a[lane]);
  return a;
}

DEVICE inline Pack sqrt(Pack a) {
  return by_lane(a, [](Scalar x) { return std::sqrt(x); });
}
DEVICE inline Pack log(Pack a) {
  return by_lane(a, [](Scalar x) { return std::log(x); });
}
DEVICE inline Pack exp(Pack a) {
  return by_lane(a, [](Scalar x) { return std::exp(x); });
}

DEVICE inline Pack power(Scalar base, Integer exponent) {
  return by_lane(real(exponent), [&](Scalar x) { return std::pow(base, x); });
}

DEVICE inline Pack total(Pack terms) {
  return across(terms, [](Pack a, Pack b) { return a + b; });
}
DEVICE inline Mask some(Mask flags) {
  return across(flags, [](Mask a, Mask b) { return a | b; });
}

// The packs from `first` up to `last`, to loop over or reduce for each problem.
struct Span {
  Index first, last;

  struct Iterator {
    Index index;
    DEVICE Index operator*() const { return index; }
    DEVICE void operator++() { ++index; }
    DEVICE bool operator!=(Iterator end) const { return index < end.index; }
  };

  DEVICE Iterator begin() const { return {first}; }
  DEVICE Iterator end() const { return {last}; }

  template <typename Term>
  DEVICE Pack sum(Term term) const {
    Pack terms{};
    for (Index i : *this) terms += term(i);
    return total(terms);
  }

  // At least zero, and NaN if any term is.
  template <typename Term>
  DEVICE Pack largest(Term term) const {
    Pack most{};
    Mask is_nan{};
    for (Index i : *this) {
      const Pack value = term(i);
      most = max(most, value);
      is_nan |= value != value;
    }
    return Pack(Mask(across(most, [](Pack a, Pack b) { return max(a, b); })) | some(is_nan));
  }

  template <typename Term>
  DEVICE Pack smallest(Pack at_most, Term term) const {
    for (Index i : *this) at_most = min(at_most, term(i));
    return across(at_most, [](Pack a, Pack b) { return min(a, b); });
  }

  template <typename Test>
  DEVICE Mask has(Test test) const {
    Mask found{};
    for (Index i : *this) found |= test(i);
    return some(found);
  }

  template <typename Test>
  DEVICE Mask all(Test test) const {
    return ~has([&](Index i) { return ~test(i); });
  }
};

}  // namespace
}  // namespace unrolled_qp
