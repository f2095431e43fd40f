// Vectors with an entry for each variable and then for each row, such as (x, v).
//
// A single problem is padded to whole packs: before its variables and after its rows, so that its
// own entries stay adjacent. Padding is a free variable or row, at zero.
#pragma once

#include "../memory.h"
#include "pack.h"

namespace unrolled_qp {
namespace {

using Vector = Buffer<Pack>;

// Overwrites `to` for the problems in `mask`.
inline void assign(Mask mask, Vector& to, const Vector& from) {
  for (Index i : Span{0, to.size()}) to[i] = mask ? from[i] : to[i];
}

struct Shape {
  Index n, m;
  Span variables, rows, all;

  Shape(Index n, Index m)
      : n(n),
        m(m),
        variables{0, packs(n)},
        rows{packs(n), packs(n) + packs(m)},
        all{0, rows.last} {}

  static Index packs(Index entries) { return (entries + kEntries - 1) / kEntries; }

  bool is_row(Index i) const { return i >= rows.first; }

  // Rows count up from zero, and variables up to -1.
  Integer number(Index i) const {
    Integer numbers = whole((i - rows.first) * kEntries);
    for (int lane = 0; lane < kWidth; ++lane) numbers[lane] += lane % kEntries;
    return numbers;
  }

  Mask exists(Index i) const {
    return BATCHED ? kTrue : (number(i) >= whole(-n)) & (number(i) < whole(m));
  }

  // The n + m entries without their padding.
  const Entry* entries(const Vector& vector) const {
    return reinterpret_cast<const Entry*>(vector.data() + rows.first) - n;
  }
  Entry* entries(Vector& vector) const {
    return reinterpret_cast<Entry*>(vector.data() + rows.first) - n;
  }

  // A vector of which only the padding is set.
  Vector blank(Pack padding = kZero) const {
    Vector vector(all.last);
    if (!BATCHED) vector[all.last - 1] = vector[0] = padding;
    return vector;
  }

  // The vector of `of_variable(i)` and `of_row(i)`.
  template <typename OfVariable, typename OfRow>
  auto map(OfVariable of_variable, OfRow of_row) const {
    Buffer<decltype(of_row(0))> result(all.last);
    auto* out = result.data();
    for (Index i : variables) out[i] = of_variable(i);
    for (Index i : rows) out[i] = of_row(i);
    return result;
  }

  template <typename Function>
  auto map(Function function) const {
    Buffer<decltype(function(0))> result(all.last);
    auto* out = result.data();
    for (Index i : all) out[i] = function(i);
    return result;
  }

  Vector filled(Pack for_variables, Pack for_rows) const {
    return map([&](Index) { return for_variables; }, [&](Index) { return for_rows; });
  }
  Vector filled(Scalar value) const { return filled(splat(value), splat(value)); }
};

constexpr auto zero = [](Index) { return kZero; };

}  // namespace
}  // namespace unrolled_qp
