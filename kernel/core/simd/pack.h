// SIMD vectors, for code that reads as if it worked on one entry of one problem.
//
// If BATCHED, a `Pack` holds one entry of several problems. If not, it holds several entries of a
// single problem. Either way, a number that belongs to a whole problem is a `Pack` too, which
// repeats it in each of that problem's lanes. So one piece of code serves both.
//
// The headers that include this one are compiled once for each PRECISION and BATCHED, which is why
// their namespace has no name.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

#include "../generated/constants.h"
#include "vectors.h"

namespace unrolled_qp {
namespace {

using namespace PRECISION;  // its constants
using Scalar = std::remove_const_t<decltype(kFar)>;
using Index = int64_t;

constexpr int kWidth = kVectorBytes / sizeof(Scalar);
constexpr int kProblems = BATCHED ? kWidth : 1;
constexpr int kEntries = kWidth / kProblems;  // of one problem in one pack

typedef Scalar Pack __attribute__((vector_size(kVectorBytes)));
using Mask = decltype(Pack{} < Pack{});  // -1 for true and 0 for false
using Integer = Mask;
using Entry = std::conditional_t<BATCHED, Pack, Scalar>;  // what sparse algebra works on

constexpr Scalar kEps = std::numeric_limits<Scalar>::epsilon();
constexpr Scalar kInfinity = std::numeric_limits<Scalar>::infinity();

constexpr Pack kZero{};
constexpr Mask kFalse{}, kTrue = ~kFalse;

inline Pack splat(Scalar value) { return value - kZero; }
inline Integer whole(int32_t value) { return kFalse + value; }
inline Pack real(Integer value) { return __builtin_convertvector(value, Pack); }

inline Pack abs(Pack a) { return magnitude(a); }
inline Pack sign(Pack a) { return a > 0 ? splat(1) : a < 0 ? splat(-1) : a; }
inline Mask is_finite(Pack a) { return abs(a) < kInfinity; }

// These pass on a NaN in their first argument.
inline Pack max(Pack a, Pack b) { return larger(b, a); }
inline Pack min(Pack a, Pack b) { return smaller(b, a); }
inline Pack max(Pack a, Scalar b) { return max(a, splat(b)); }
inline Pack min(Pack a, Scalar b) { return min(a, splat(b)); }

template <typename Function>
Pack by_lane(Pack a, Function function) {
  for (int lane = 0; lane < kWidth; ++lane) a[lane] = function(a[lane]);
  return a;
}

inline Pack sqrt(Pack a) {
  return by_lane(a, [](Scalar x) { return std::sqrt(x); });
}
inline Pack log(Pack a) {
  return by_lane(a, [](Scalar x) { return std::log(x); });
}
inline Pack exp(Pack a) {
  return by_lane(a, [](Scalar x) { return std::exp(x); });
}

inline Pack power(Scalar base, Integer exponent) {
  return by_lane(real(exponent), [&](Scalar x) { return std::pow(base, x); });
}

// Whether it holds for some problem. Loops go on while it does, and mask what they change.
inline bool any(Mask mask) {
  auto bits = mask[0];
  for (int lane = 1; lane < kWidth; ++lane) bits |= mask[lane];
  return bits != 0;
}

// Combines the lanes that belong to one problem.
template <typename V, typename Combine>
V across(V lanes, Combine combine) {
  if constexpr (BATCHED) return lanes;
  V total = lanes[0] - V{};
  for (int lane = 1; lane < kWidth; ++lane) total = combine(total, lanes[lane] - V{});
  return total;
}

inline Pack total(Pack terms) {
  return across(terms, [](Pack a, Pack b) { return a + b; });
}
inline Mask some(Mask flags) {
  return across(flags, [](Mask a, Mask b) { return a | b; });
}

// The packs from `first` up to `last`, to loop over or reduce for each problem.
struct Span {
  Index first, last;

  struct Iterator {
    Index index;
    Index operator*() const { return index; }
    void operator++() { ++index; }
    bool operator!=(Iterator end) const { return index < end.index; }
  };

  Iterator begin() const { return {first}; }
  Iterator end() const { return {last}; }

  template <typename Term>
  Pack sum(Term term) const {
    Pack terms{};
    for (Index i : *this) terms += term(i);
    return total(terms);
  }

  // At least zero, and NaN if any term is.
  template <typename Term>
  Pack largest(Term term) const {
    Pack most{};
    Mask is_nan{};
    for (Index i : *this) {
      const Pack value = term(i);
      most = max(most, value);
      is_nan |= value != value;
    }
    return Pack(Mask(across(most, [](Pack a, Pack b) { return max(a, b); })) | some(is_nan));
  }

  template <typename Test>
  Mask has(Test test) const {
    Mask found{};
    for (Index i : *this) found |= test(i);
    return some(found);
  }

  template <typename Test>
  Mask all(Test test) const {
    return ~has([&](Index i) { return ~test(i); });
  }
};

}  // namespace
}  // namespace unrolled_qp
