// Vectors with an entry for each variable and then for each row, such as (x, v).
//
// A single problem is padded to whole packs: before its variables and after its rows, so that its
// own entries stay adjacent. Padding is a free variable or row, at zero.
#pragma once

#include "pack.h"

namespace unrolled_qp {
namespace {

using Vector = Buffer<Pack>;

// Overwrites `to` for the problems in `mask`.
DEVICE_CALL inline void assign(Mask mask, Vector& to, const Vector& from) {
  for (Index i : Span{0, to.size()}) to[i] = mask ? from[i] : to[i];
}

struct Shape {
  Index n, m;
  Span variables, rows, all;

  DEVICE Shape(Index n, Index m)
      : n(n),
        m(m),
        variables{0, packs(n)},
        rows{packs(n), packs(n) + packs(m)},
        all{0, rows.last} {}

  DEVICE static Index packs(Index entries) {
    return (entries + entries_per_pack() - 1) / entries_per_pack();
  }

  DEVICE bool is_row(Index i) const { return i >= rows.first; }

  // Rows count up from zero, and variables up to -1.
  DEVICE Integer number(Index i) const {
    return whole((i - rows.first) * entries_per_pack()) + entry_in_pack();
  }

  DEVICE Mask exists(Index i) const {
    return BATCHED ? kTrue : (number(i) >= whole(-n)) & (number(i) < whole(m));
  }

  // The n + m entries without their padding.
  DEVICE Pointer<const Entry> entries(const Vector& vector) const {
    return viewed_as<const Entry>(vector.data() + rows.first) - n;
  }
  DEVICE Pointer<Entry> entries(Vector& vector) const {
    return viewed_as<Entry>(vector.data() + rows.first) - n;
  }

  // A vector of which only the padding is set.
  DEVICE Vector blank(Pack padding = kZero) const {
    Vector vector(all.last);
    if (!BATCHED) vector[all.last - 1] = vector[0] = padding;
    return vector;
  }

  // The vector of `of_variable(i)` and `of_row(i)`.
  template <typename OfVariable, typename OfRow>
  DEVICE auto map(OfVariable of_variable, OfRow of_row) const {
    Buffer<decltype(of_row(0))> result(all.last);
    const auto out = result.data();
    for (Index i : variables) out[i] = of_variable(i);
    for (Index i : rows) out[i] = of_row(i);
    return result;
  }

  template <typename Function>
  DEVICE auto map(Function function) const {
    Buffer<decltype(function(0))> result(all.last);
    const auto out = result.data();
    for (Index i : all) out[i] = function(i);
    return result;
  }

  DEVICE_CALL Vector filled(Pack for_variables, Pack for_rows) const {
    return map([&](Index) { return for_variables; }, [&](Index) { return for_rows; });
  }
  DEVICE Vector filled(Scalar value) const { return filled(splat(value), splat(value)); }
};

struct Zero {
  DEVICE Pack operator()(Index) const { return kZero; }
};
DEVICE constexpr Zero zero;

}  // namespace
}  // namespace unrolled_qp
