// Factors that give P and C entries of order one. Follows problem/equilibration.py.
#pragma once

#include "../kkt/system.h"

namespace unrolled_qp {
namespace {

// The power of two near size ^ (kHalves / 2); one where the size is zero or not finite.
template <int kHalves>
DEVICE Pack power_of_two(Pack size) {
  using Limits = std::numeric_limits<Scalar>;
  using Word = std::conditional_t<std::is_same_v<Scalar, double>, uint64_t, uint32_t>;
  using Words = Lanes<Word>;
  constexpr Word kShift = Limits::digits - 1, kBias = Limits::max_exponent - 1;
  const Words exponent = (Word(kHalves) * (Words(size) >> kShift) + (2 - kHalves) * kBias) >> 1;
  const Pack factor = min(max(Pack(exponent << kShift), kSmallestScale), kLargestScale);
  return (size > 0) & (size < kInfinity) ? factor : 1;
}

DEVICE inline Pack inverse_root(Pack size) { return power_of_two<-1>(size); }
DEVICE inline Pack inverse(Pack size) { return power_of_two<-2>(size); }
DEVICE inline Pack rounded(Pack size) { return power_of_two<2>(size); }

// Of a power of two, for which mirroring the exponent is exact and cheaper than a division.
DEVICE inline Pack reciprocal(Pack power) {
  return Pack(Integer(splat(1)) - (Integer(power) - Integer(splat(1))));
}

struct Equilibration {
  Vector DE;
  Vector sizes;  // the largest entry in each row of D P D, then in each row of C D
};

DEVICE inline Pack weight_of_P(Pack largest) {
  return inverse_root(largest) * inverse_root(largest);
}

// `in` holds the largest terms of `DE`.
DEVICE_CALL inline Equilibration ruiz(const Matrices& kkt, Vector DE, Products in) {
  const Shape& shape = kkt.shape;
  // Normalising the rows and P first makes the result independent of their units.
  const Pack weight =
      weight_of_P(shape.variables.largest([&](Index i) { return DE[i] * in.Px(i); }));
  Vector sizes = in.of_C;
  for (Index i : shape.rows) DE[i] = inverse(in.Cx(i));

  Mask changed = kTrue;
  for (int pass = 0; pass < kRuizPasses && any(changed); ++pass) {
    in = kkt.largest_terms(DE);
    changed = kFalse;
    const auto level = [&](Index i, Pack largest) {
      const Pack by = inverse_root(DE[i] * largest);
      changed |= by != 1;
      DE[i] *= by;
    };
    for (Index i : shape.variables) {
      sizes[i] = DE[i] * in.Px(i);
      level(i, max(weight * in.Px(i), in.Ctv(i)));
    }
    for (Index i : shape.rows) level(i, in.Cx(i));
  }
  return {std::move(DE), std::move(sizes)};
}

// The D with which the nonzeros of each row and column can have a mean magnitude of one.
DEVICE inline Vector sinkhorn(const Matrices& kkt, const Equilibration& start, Mask changed) {
  const Shape& shape = kkt.shape;
  const Matrices magnitudes = kkt.with_each_value([](Entry a) { return magnitude(a); });
  const Products count = magnitudes.with_each_value([](Entry a) { return a > 0 ? Entry{} + 1 : a; })
                             .multiply(shape.filled(1));
  const Pack weight = weight_of_P(shape.variables.largest([&](Index i) { return start.sizes[i]; }));
  const auto step = [](Pack wanted, Pack actual) {
    return sqrt((actual > 0) & (actual < kInfinity) ? wanted / actual : 1);
  };

  Vector DE = start.DE, last = shape.filled(1);
  for (int pass = 0; pass < kSinkhornPasses && any(changed); ++pass) {
    const Products sum = magnitudes.multiply(DE);
    Vector by = shape.map(
        [&](Index i) {
          return step(count.Px(i) + count.Ctv(i), DE[i] * (weight * sum.Px(i) + sum.Ctv(i)));
        },
        [&](Index i) { return step(count.Cx(i), DE[i] * sum.Cx(i)); });
    for (Index i : shape.all) last[i] = by[i] *= sqrt(last[i] * sqrt(last[i]));  // momentum
    for (Index i : shape.all) DE[i] *= changed ? by[i] : 1;
    changed &= shape.all.has([&](Index i) { return abs(by[i] - 1) > kSinkhornTolerance; });
  }
  // The matrices leave a common factor open, so the caller's units set it.
  const Pack common =
      exp(shape.variables.sum([&](Index i) { return log(DE[i]); }) / Scalar(shape.n));
  return shape.map([&](Index i) { return rounded(DE[i] / common); },
                   [&](Index i) { return start.DE[i]; });
}

// The ratio of the largest to the smallest of the variables' positive sizes.
DEVICE_CALL inline Pack spread(const Shape& shape, const Vector& sizes) {
  const auto size = [&](Index i) { return shape.exists(i) ? sizes[i] : 0; };
  const auto if_positive = [&](Index i) { return size(i) > 0 ? size(i) : kInfinity; };
  return shape.variables.largest(size) / shape.variables.smallest(splat(kInfinity), if_positive);
}

DEVICE inline Equilibration equilibrate_matrices(const Matrices& kkt) {
  const Shape& shape = kkt.shape;
  Products given = kkt.largest_terms(shape.filled(1));
  Mask is_uneven = spread(shape, given.of_C) > kUnevenColumns;
  Equilibration first = ruiz(kkt, shape.filled(1), std::move(given));
  is_uneven |= (spread(shape, first.DE) > kUnevenSpread) |
               (spread(shape, first.sizes) > kUnevenSpread * kUnevenSpread);
  if (any(is_uneven)) {
    const Vector DE = sinkhorn(kkt, first, is_uneven);
    const Equilibration second = ruiz(kkt, DE, kkt.largest_terms(DE));
    assign(is_uneven, first.DE, second.DE);
    assign(is_uneven, first.sizes, second.sizes);
  }
  return first;
}

}  // namespace
}  // namespace unrolled_qp
