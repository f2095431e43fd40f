// The problem in units in which its data and solution are of order one. Follows problem/scaling.py.
#pragma once

#include "data.h"
#include "linear_parts.h"

namespace unrolled_qp {
namespace {

struct Scaling {
  Vector DE;
  Pack cost, shrinkage;
  Vector is_void;  // one for a row of zeros that meets its bounds, and is therefore dropped

  DEVICE_CALL Point apply(const Shape& shape, Point point) const {
    return rescaled(shape, std::move(point), cost, [&](Index i) { return reciprocal(DE[i]); });
  }

  DEVICE_CALL Point undo(const Shape& shape, Point point) const {
    return rescaled(shape, std::move(point), reciprocal(cost), [&](Index i) { return DE[i]; });
  }

  template <typename Factors>
  DEVICE static Point rescaled(const Shape& shape, Point point, Pack cost, Factors factor) {
    for (Index i : shape.variables) {
      point.xv[i] *= factor(i);
      point.z_box[i] *= cost * reciprocal(factor(i));
    }
    for (Index i : shape.rows) point.xv[i] *= cost * factor(i);
    return point;
  }
};

DEVICE inline Pack scaled_bound(Pack bound, Pack factor) {
  return abs(bound) >= kInfiniteBound ? (bound > 0 ? splat(kFar) : -kFar) : bound * factor;
}

DEVICE inline Range scaled_range(const GivenVectors& given, Index i, Pack factor) {
  return {scaled_bound(given.lower[i], factor), scaled_bound(given.upper[i], factor)};
}

// A common factor for all variables, which the matrices cannot tell. The constraints keep x at
// least `nearest` from zero, and the cost alone has its minimum about `unconstrained` away.
DEVICE inline Pack unit_of_x(const Shape& shape, const Buffer<Range>& bounds, Pack unconstrained) {
  const Pack nearest =
      shape.all.largest([&](Index i) { return max(bounds[i].lower, -bounds[i].upper); });
  const Pack farthest = shape.all.largest([&](Index i) { return bounds[i].extent(); });
  const Pack size = max(nearest, unconstrained < kFar ? unconstrained : farthest);
  const Pack least = max(kLeastUnitShare * min(farthest, 1), kLeastUnit);
  const Pack unit =
      nearest > kLargeX ? nearest / kLargeX : min(max(kUnitHeadroom * size, least), 1);
  return rounded(size > 0 ? unit : 1);
}

DEVICE inline Scaling choose_scaling(const Matrices& kkt, const Equilibration& of_matrices,
                                     const GivenVectors& given) {
  const Shape& shape = kkt.shape;
  Vector DE = of_matrices.DE;
  const auto is_empty = [&](Index i) { return of_matrices.sizes[i] == 0; };
  const auto slope_of = [&](Index i) { return abs(DE[i] * given.q[i]); };
  const auto bounds_of = [&](Index i) {
    return shape.is_row(i) ? scaled_range(given, i, DE[i]).without(is_empty(i))
                           : scaled_range(given, i, reciprocal(DE[i]));
  };
  Buffer<Range> bounds = shape.map(bounds_of);
  if (balance_linear_parts(kkt, of_matrices.sizes, shape.map(slope_of, zero), bounds, DE)) {
    bounds = shape.map(bounds_of);
  }

  const Pack typical_P =
      mean(shape.variables.sum([&](Index i) { return of_matrices.sizes[i]; }), shape.n);
  const Pack slope = shape.variables.largest(slope_of);
  const Pack unit = unit_of_x(shape, bounds, typical_P > 0 ? slope / typical_P : kFar);
  const Pack root = inverse_root(max(typical_P * unit * unit, slope * unit)), per_unit = 1 / unit;
  return {shape.map([&](Index i) { return DE[i] * unit; },
                    [&](Index i) { return is_empty(i) ? 1 : DE[i] * per_unit; }),
          root * root, max(unit, 1), shape.map(zero, [&](Index i) {
            return is_empty(i) & (given.lower[i] <= 0) & (given.upper[i] >= 0) ? splat(1) : 0;
          })};
}

// Around matrices that are scaled already.
DEVICE inline Problem scaled_around(Matrices kkt, const GivenVectors& given, const DataArrays& data,
                                    const Scaling& scaling) {
  const Shape shape = kkt.shape;
  const Vector& DE = scaling.DE;
  const auto rows = [&](Index i) {
    return scaled_range(given, i, DE[i]).without(scaling.is_void[i] != 0);
  };
  const auto penalty = [&](Index i) {
    return scaled_bound(given.penalty[i], scaling.cost * reciprocal(DE[i]));
  };
  return {std::move(kkt),
          shape.map([&](Index i) { return scaling.cost * DE[i] * given.q[i]; }, zero),
          shape.map([&](Index i) { return scaled_range(given, i, reciprocal(DE[i])); }, rows),
          data.penalty ? shape.map(penalty) : shape.filled(kFar),
          Index(data.h.length),
          data.lb || data.ub,
          bool(data.penalty)};
}

DEVICE_CALL inline Problem scaled(const Matrices& kkt, const GivenVectors& given,
                                  const DataArrays& data, const Scaling& scaling) {
  const Pack root = sqrt(scaling.cost), per_root = 1 / root;
  const Vector factors = kkt.shape.map([&](Index i) { return scaling.DE[i] * root; },
                                       [&](Index i) { return scaling.DE[i] * per_root; });
  return scaled_around(kkt.scaled(factors), given, data, scaling);
}

}  // namespace
}  // namespace unrolled_qp
