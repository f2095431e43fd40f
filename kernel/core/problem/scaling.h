// The problem in units in which its data and solution are of order one. Follows problem/scaling.py.
#pragma once

#include "data.h"
#include "equilibration.h"

namespace unrolled_qp {
namespace {

struct Scaling {
  Vector DE;
  Pack cost, shrinkage;
  Vector is_void;  // one for a row of zeros that meets its bounds, and is therefore dropped

  Point apply(const Shape& shape, Point point) const {
    return rescaled(shape, std::move(point), cost, [&](Index i) { return reciprocal(DE[i]); });
  }

  Point undo(const Shape& shape, Point point) const {
    return rescaled(shape, std::move(point), reciprocal(cost), [&](Index i) { return DE[i]; });
  }

  template <typename Factors>
  static Point rescaled(const Shape& shape, Point point, Pack cost, Factors factor) {
    for (Index i : shape.variables) {
      point.xv[i] *= factor(i);
      point.z_box[i] *= cost * reciprocal(factor(i));
    }
    for (Index i : shape.rows) point.xv[i] *= cost * factor(i);
    return point;
  }
};

inline Pack scaled_bound(Pack bound, Pack factor) {
  return abs(bound) >= kInfiniteBound ? (bound > 0 ? splat(kFar) : -kFar) : bound * factor;
}

inline Range scaled_range(const GivenVectors& given, Index i, Pack factor) {
  return {scaled_bound(given.lower[i], factor), scaled_bound(given.upper[i], factor)};
}

// A common factor for all variables, which the matrices cannot tell. The constraints keep x at
// least `nearest` from zero, and the cost alone has its minimum about `unconstrained` away.
inline Pack unit_of_x(const Shape& shape, const Buffer<Range>& bounds, Pack unconstrained) {
  const auto finite = [](Pack side) { return abs(side) < kFar ? abs(side) : 0; };
  const Pack nearest =
      shape.all.largest([&](Index i) { return max(bounds[i].lower, -bounds[i].upper); });
  const Pack farthest = shape.all.largest(
      [&](Index i) { return max(finite(bounds[i].lower), finite(bounds[i].upper)); });
  const Pack size = max(nearest, unconstrained < kFar ? unconstrained : farthest);
  const Pack least = max(kLeastUnitShare * min(farthest, 1), kLeastUnit);
  const Pack unit =
      nearest > kLargeX ? nearest / kLargeX : min(max(kUnitHeadroom * size, least), 1);
  return rounded(size > 0 ? unit : 1);
}

inline Scaling choose_scaling(const Shape& shape, const Equilibration& of_matrices,
                              const GivenVectors& given) {
  const Vector& DE = of_matrices.DE;
  const auto is_empty = [&](Index i) { return of_matrices.sizes[i] == 0; };
  const Pack typical_P =
      mean(shape.variables.sum([&](Index i) { return of_matrices.sizes[i]; }), shape.n);
  const Pack slope = shape.variables.largest([&](Index i) { return abs(DE[i] * given.q[i]); });
  const Buffer<Range> bounds =
      shape.map([&](Index i) { return scaled_range(given, i, reciprocal(DE[i])); },
                [&](Index i) { return scaled_range(given, i, DE[i]).without(is_empty(i)); });
  const Pack unit = unit_of_x(shape, bounds, typical_P > 0 ? slope / typical_P : kFar);
  const Pack root = inverse_root(max(typical_P * unit * unit, slope * unit)), per_unit = 1 / unit;
  return {shape.map([&](Index i) { return DE[i] * unit; },
                    [&](Index i) { return is_empty(i) ? 1 : DE[i] * per_unit; }),
          root * root, max(unit, 1), shape.map(zero, [&](Index i) {
            return is_empty(i) & (given.lower[i] <= 0) & (given.upper[i] >= 0) ? splat(1) : 0;
          })};
}

inline Problem scaled(const Matrices& kkt, const GivenVectors& given, const DataArrays& data,
                      const Scaling& scaling) {
  const Shape& shape = kkt.shape;
  const Vector& DE = scaling.DE;
  const Pack cost = scaling.cost, root = sqrt(cost), per_root = 1 / root;
  const auto rows = [&](Index i) {
    return scaled_range(given, i, DE[i]).without(scaling.is_void[i] != 0);
  };
  const auto penalty = [&](Index i) {
    return scaled_bound(given.penalty[i], cost * reciprocal(DE[i]));
  };
  return {kkt.scaled(shape.map([&](Index i) { return DE[i] * root; },
                               [&](Index i) { return DE[i] * per_root; })),
          shape.map([&](Index i) { return cost * DE[i] * given.q[i]; }, zero),
          shape.map([&](Index i) { return scaled_range(given, i, reciprocal(DE[i])); }, rows),
          data.penalty ? shape.map(penalty) : shape.filled(kFar),
          data.h.length,
          data.lb || data.ub,
          bool(data.penalty)};
}

}  // namespace
}  // namespace unrolled_qp
