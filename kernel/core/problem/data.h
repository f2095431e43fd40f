// Reading and checking the caller's data. Follows problem/validation.py and
// engine/core/preparation.py.
#pragma once

#include "problem.h"

namespace unrolled_qp {
namespace {

// Bounds that cross by rounding are made to meet.
struct GivenVectors {
  Vector q, lower, upper, penalty;
  Pack offset;

  DEVICE_CALL GivenVectors(const Shape& shape, const Group& group, const DataArrays& data)
      : q(shape.filled(0)),
        lower(shape.filled(-kInfinity)),
        upper(shape.filled(kInfinity)),
        penalty(shape.filled(kInfinity)),
        offset(group.number(data.offset)) {
    const Index of_G = shape.n, of_A = shape.n + data.h.length;
    group.read(data.q, shape.entries(q));
    group.read(data.lb, shape.entries(lower));
    group.read(data.ub, shape.entries(upper));
    group.read(data.h_lower, shape.entries(lower) + of_G);
    group.read(data.h, shape.entries(upper) + of_G);
    group.read(data.b, shape.entries(lower) + of_A);
    copy_entries(shape.entries(lower) + of_A, data.b.length, shape.entries(upper) + of_A);
    group.read(data.penalty, shape.entries(penalty) + of_G);
    for (Index i : shape.all) {
      const Pack excess = lower[i] - upper[i], size = max(abs(upper[i]), 1);
      lower[i] = (excess > 0) & (excess <= kBoundRounding * size) ? upper[i] : lower[i];
    }
  }

  DEVICE Mask is_valid(const Shape& shape) const {
    return is_finite(offset) & shape.all.all([&](Index i) {
      const Mask has_room = (lower[i] < kInfiniteBound) & (upper[i] > -kInfiniteBound);
      return is_finite(q[i]) & has_room & (lower[i] <= upper[i]) & (penalty[i] > 0);
    });
  }
};

// The caller's P and C.
struct GivenMatrices {
  Matrices kkt;

  // What can be told without the bounds.
  struct Checks {
    Mask is_sound, is_convex_without_noise;
  };

  DEVICE_CALL GivenMatrices(const Structure& structure, const Group& group, const DataArrays& data)
      : kkt(structure.system) {
    Pointer<Entry> values = kkt.values.data();
    for (const Array* matrix : {&data.P, &data.G, &data.A}) {
      group.read(*matrix, values);
      values = values + matrix->length;
    }
    is_symmetric_ = symmetrise(structure);
  }

  DEVICE Checks check(const Structure& structure) const {
    const auto values = kkt.values.data();
    const Pack nothing =
        reduce_entries<Sum>(kkt.values.size(), [=](Index p) { return values[p] * 0; });
    return {(nothing == 0) & is_symmetric_, is_convex(structure, zero)};
  }

  // Of the whole problem. Few need the allowance for noise, which depends on the bounds.
  DEVICE Mask is_valid(const Structure& structure, const Checks& checks,
                       const GivenVectors& vectors) const {
    const Mask is_sound = checks.is_sound & vectors.is_valid(kkt.shape);
    if (!any(is_sound & ~checks.is_convex_without_noise)) return is_sound;
    const auto is_boxed = [&](Index i) {
      return (vectors.lower[i] > -kInfiniteBound) & (vectors.upper[i] < kInfiniteBound);
    };
    const auto squared_radius = [&](Index i) {
      const Pack radius = is_boxed(i) ? (vectors.upper[i] - vectors.lower[i]) / 2 : kInfiniteBound;
      return radius * radius;
    };
    const Vector diagonal = diagonal_of_P(structure);
    const Pack range_of_cost = min(
        kkt.shape.variables.largest([&](Index i) { return diagonal[i] * squared_radius(i); }), 1);
    const auto noise = [&](Index i) {
      const Pack harmless = kConvexityHarm * range_of_cost / squared_radius(i);
      const Pack in_box =
          (diagonal[i] > 0 ? splat(kConvexityNoise) : kConvexityNoiseInBox) * largest_in_P_;
      return is_boxed(i) ? (harmless < in_box ? harmless : in_box)
                         : kConvexityNoise * largest_in_P_;
    };
    return is_sound & (checks.is_convex_without_noise | is_convex(structure, noise));
  }

 private:
  DEVICE_CALL Vector diagonal_of_P(const Structure& structure) const {
    const Shape shape(kkt.shape.n, 0);
    Vector diagonal = shape.blank();
    each_entry(shape.n, [&](Index j) {
      const Index p = structure.diagonal[j];
      shape.entries(diagonal)[j] = p < 0 ? Entry{} : kkt.values[p];
    });
    return diagonal;
  }

  // One shifted factorisation shows it: all its pivots are positive.
  template <typename Noise>
  DEVICE Mask is_convex(const Structure& structure, Noise noise) const {
    const Shape shape(kkt.shape.n, 0);
    Vector diagonal = diagonal_of_P(structure);
    for (Index i : shape.all) diagonal[i] += noise(i);
    if (structure.is_diagonal) return shape.all.all([&](Index i) { return diagonal[i] >= 0; });

    const Vector unit =
        shape.map([&](Index i) { return diagonal[i] > 0 ? 1 / sqrt(diagonal[i]) : 1; });
    Matrices P(structure.cost);
    copy_entries(kkt.values.data(), structure.stored_in_P(), P.values.data());
    P = P.scaled(unit);
    const Products sums =
        P.with_each_value([](Entry value) { return magnitude(value); }).multiply(shape.filled(1));
    const Mask is_signed =
        shape.all.all([&](Index i) { return (diagonal[i] > 0) | (sums.Px(i) == 0); });
    const Vector shift = shape.map([&](Index i) {
      return noise(i) * unit[i] * unit[i] + kConvexityTolerance + kConvexityRounding * sums.Px(i);
    });
    return is_signed & ~factor(P, shift).has_bad_pivot;
  }

  // Averages P with its transpose, and says whether they differed by rounding alone.
  DEVICE Mask symmetrise(const Structure& structure) {
    const Shape shape(kkt.shape.n, 0);
    Vector roots = diagonal_of_P(structure);
    if (structure.is_diagonal) {
      largest_in_P_ = shape.all.largest([&](Index i) { return abs(roots[i]); });
      return kTrue;
    }
    for (Index i : shape.all) roots[i] = sqrt(abs(roots[i]));
    const auto root = shape.entries(roots), values = kkt.values.data();
    const int32_t *columns = structure.system.matrix.columns, *mirrors = structure.mirror;
    const Index stored = structure.stored_in_P();
    largest_in_P_ = reduce_entries<Largest>(stored, [=](Index p) { return values[p]; });
    const Pack excess = reduce_entries<Largest>(stored, [=](Index p) {
      const Index mirror = mirrors[p];
      if (mirror < p) return Entry{};
      const Entry own = values[p], other = values[mirror];
      const Entry allowed = kSymmetryTolerance * larger(magnitude(own), magnitude(other)) +
                            kSymmetryOfProducts * root[columns[p]] * root[columns[mirror]];
      values[mirror] = values[p] = (own + other) / 2;
      return larger(magnitude(own - other) - allowed, Entry{});
    });
    return excess <= kSymmetryCancellation * largest_in_P_;
  }

  Pack largest_in_P_;
  Mask is_symmetric_;
};

// What is absent is zero.
DEVICE_CALL inline Point read_point(const Shape& shape, Index inequalities, const Group& group,
                                    const PointArrays& arrays) {
  Point point = Point::zero(shape);
  group.read(arrays.x, shape.entries(point.xv));
  group.read(arrays.z, shape.entries(point.xv) + shape.n);
  group.read(arrays.y, shape.entries(point.xv) + shape.n + inequalities);
  group.read(arrays.z_box, shape.entries(point.z_box));
  return point;
}

DEVICE_CALL inline void write_point(const Shape& shape, Index inequalities, const Group& group,
                                    const PointArrays& arrays, const Point& point) {
  group.write(arrays.x, shape.entries(point.xv));
  group.write(arrays.z, shape.entries(point.xv) + shape.n);
  group.write(arrays.y, shape.entries(point.xv) + shape.n + inequalities);
  group.write(arrays.z_box, shape.entries(point.z_box));
}

}  // namespace
}  // namespace unrolled_qp
