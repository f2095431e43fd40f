// The equilibrated problem and its points. Follows problem/standard.py and problem/residuals.py.
#pragma once

#include "../generated/statuses.h"
#include "../kkt/system.h"

namespace unrolled_qp {
namespace {

struct Range {
  Pack lower, upper;

  DEVICE static Range free() { return {splat(-kFar), splat(kFar)}; }
  DEVICE Mask is_fixed() const { return lower == upper; }
  DEVICE Mask is_free() const { return (lower == -kFar) & (upper == kFar); }

  // The magnitude of the farther finite bound, or zero.
  DEVICE Pack extent() const {
    return max(lower > -kFar ? abs(lower) : 0, upper < kFar ? abs(upper) : 0);
  }

  // The directions in which a value can move for ever.
  DEVICE Range recession() const { return {lower == -kFar ? lower : 0, upper == kFar ? upper : 0}; }

  DEVICE Range without(Mask is_dropped) const {
    return {is_dropped ? -kFar : lower, is_dropped ? kFar : upper};
  }

  DEVICE Pack at(Pack side) const { return side > 0 ? upper : side < 0 ? lower : 0; }
  DEVICE Pack clip(Pack value) const { return min(max(value, lower), upper); }
  DEVICE Pack support(Pack multiplier) const {
    return multiplier * (multiplier > 0 ? upper : lower);
  }

  DEVICE Pack admissible(Pack multiplier) const {
    return (multiplier > 0 ? upper : -lower) == kFar ? 0 : multiplier;
  }
};

struct Point {
  Vector xv;
  Vector z_box;  // its entries for rows are zero

  DEVICE static Point zero(const Shape& shape) { return {shape.filled(0), shape.filled(0)}; }
  DEVICE Pack x(Index i) const { return xv[i]; }
  DEVICE Pack v(Index i) const { return xv[i]; }
};

DEVICE inline void assign(Mask mask, Point& to, const Point& from) {
  assign(mask, to.xv, from.xv);
  assign(mask, to.z_box, from.z_box);
}

struct Iterate : Point, Products {};

struct Problem {
  Matrices kkt;
  Vector q;
  Buffer<Range> bounds;  // of the variables, then of the rows
  Vector penalty;        // kFar for a variable and for a hard row
  Index inequalities;
  bool has_bounds, has_penalty;

  DEVICE const Shape& shape() const { return kkt.shape; }

  // The variables, if they have bounds, and the rows of G.
  DEVICE Span inequality_packs() const {
    return {has_bounds ? 0 : shape().rows.first, shape().rows.first + Shape::packs(inequalities)};
  }

  // The constraints that may be active or not.
  DEVICE Span changeable() const { return has_penalty ? shape().all : inequality_packs(); }

  DEVICE Pack within_penalty(Index i, Pack v) const {
    return Range{-penalty[i], penalty[i]}.clip(v);
  }

  // The nearest point within the bounds whose multipliers have the right sign and size.
  DEVICE_CALL Point admissible(const Point& point) const {
    return {shape().map([&](Index i) { return bounds[i].clip(point.x(i)); },
                        [&](Index i) {
                          const Pack v = bounds[i].admissible(point.v(i));
                          return has_penalty ? within_penalty(i, v) : v;
                        }),
            shape().map([&](Index i) { return bounds[i].admissible(point.z_box[i]); }, zero)};
  }

  DEVICE_CALL Iterate evaluate(Point point) const {
    Products products = kkt.multiply(point.xv);
    return {std::move(point), std::move(products)};
  }

  DEVICE Pack primal_residual(const Iterate& at, Index i) const {
    return at.Cx(i) - bounds[i].clip(at.Cx(i));
  }

  DEVICE Pack dual_residual(const Iterate& at, Index i) const {
    return at.Px(i) + q[i] + at.Ctv(i) + at.z_box[i];
  }

  // The size of the cost's gradient.
  DEVICE Pack slope(const Iterate& at, Index i) const { return max(abs(at.Px(i)), abs(q[i])); }

  // Bounds and rows alike constrain t = (x, Cx), with the multipliers (z_box, v).
  DEVICE Pack t(const Iterate& at, Index i) const { return shape().is_row(i) ? at.Cx(i) : at.x(i); }
  DEVICE Pack multiplier(const Point& at, Index i) const {
    return shape().is_row(i) ? at.v(i) : at.z_box[i];
  }
};

DEVICE inline Pack mean(Pack sum, Index count) { return sum / Scalar(count > 0 ? count : 1); }

}  // namespace
}  // namespace unrolled_qp
