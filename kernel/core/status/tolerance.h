// How large each residual may be. Follows engine/status/tolerance.py.
#pragma once

#include "../problem/scaling.h"
#include "exact_gap.h"

namespace unrolled_qp {
namespace {

// In equilibrated units. Each absolute part is the stricter of those and the caller's.
struct Tolerance {
  Vector residual;  // dual, then primal
  Pack gap, eps_abs, eps_rel;
  // A dual residual must also be below this share of its variable's slope, kept in this range.
  Pack slope_share, least_dual, most_dual;

  DEVICE static Tolerance of(const Problem& problem, const Scaling& scaling,
                             const Equilibration& of_matrices, Pack eps_abs, Pack eps_rel) {
    const Shape& shape = problem.shape();
    const auto curvature = [&](Index i) {  // the largest entry in that row of P
      const Pack unit = scaling.DE[i] * reciprocal(of_matrices.DE[i]);
      return of_matrices.sizes[i] * scaling.cost * unit * unit;
    };
    const auto slope = [&](Index i) { return abs(problem.q[i]); };
    const Pack noise = kSlopeNoise * kEps * shape.variables.largest(slope);
    const Pack least_slope = shape.variables.smallest(splat(1), [&](Index i) {
      return slope(i) > noise ? max(slope(i), kSlopeBesideCurvature * curvature(i)) : 1;
    });
    const Pack share = max(kSlopeShareFactor * eps_abs * eps_abs, kLeastSlopeShare);
    const Pack farthest = shape.all.largest([&](Index i) { return problem.bounds[i].extent(); });

    const Pack most = 1 / scaling.shrinkage;
    return {shape.map([&](Index i) { return eps_abs * min(scaling.cost * scaling.DE[i], 1); },
                      [&](Index i) { return eps_abs * min(scaling.DE[i], most); }),
            eps_abs * min(scaling.cost, 1),
            eps_abs,
            eps_rel,
            share,
            max(share * least_slope, kLeastDualTolerance),
            max(kDistanceFactor * eps_abs / max(farthest, 1), kLeastDualTolerance)};
  }

  // Accounts for the rounding of sums whose terms are huge in the caller's units.
  DEVICE_CALL Tolerance with_cancellation(const Problem& problem, const Iterate& at) const {
    const Shape& shape = problem.shape();
    const Products in = problem.kkt.largest_terms(at.xv);
    const auto linear = [&](Index i) { return at.x(i) * problem.q[i]; };
    const Pack in_gap = shape.variables.sum([&](Index i) {
      return abs(at.x(i) * in.Px(i)) + abs(linear(i));
    }) + shape.all.sum([&](Index i) {
      return abs(problem.bounds[i].support(problem.multiplier(at, i)));
    });
    const Pack cost = max(abs(shape.variables.sum(linear)),
                          shape.variables.sum([&](Index i) { return at.x(i) * at.Px(i); }));

    const Pack whole = splat(kCancellationRounding * kEps), allowed = min(eps_rel, whole);
    const auto harmless = [&](Pack weight, Pack terms_of_x) {
      return eps_abs * max(cost / max(abs(weight), 1), 1) - kEps * terms_of_x;
    };
    const auto widened = [&](Pack absolute, Pack largest, Pack cap, Pack share) {
      return max(absolute - kEps * largest, share > 0 ? min(share * largest, cap) : -kInfinity);
    };
    const auto dual = [&](Index i) {
      const Pack largest = max(in.Px(i), in.Ctv(i)), cap = harmless(at.x(i), in.Px(i));
      return min(widened(residual[i], largest, cap, allowed),
                 widened(beside(problem.slope(at, i)), largest, cap, whole));
    };
    const auto primal = [&](Index i) {
      return widened(residual[i], in.Cx(i), harmless(at.v(i), in.Cx(i)), allowed);
    };
    const Mask is_blurred = (eps_rel == 0) & (2 * kEps * in_gap > gap);
    const Mask is_closed = is_gap_below(problem, at, gap, is_blurred);
    return {shape.map(dual, primal),
            is_closed ? kFar : widened(gap, in_gap, harmless(kZero, in_gap), allowed),
            eps_abs,
            eps_rel,
            slope_share,
            splat(kFar),
            splat(kFar)};
  }

  DEVICE Pack close_error(const Shape& shape) const {
    return kCloseError * std::min<Scalar>(kCloseSize / (shape.n + shape.m), 1) * eps_abs;
  }

  DEVICE Pack of_row(const Iterate& at, Index i) const {
    return residual[i] + eps_rel * abs(at.Cx(i));
  }

  // The absolute part, for a variable with this slope.
  DEVICE Pack of_variable(Index i, Pack slope) const { return min(residual[i], beside(slope)); }

  DEVICE Pack beside(Pack slope) const {
    return min(max(slope_share * slope, least_dual), most_dual);
  }
};

}  // namespace
}  // namespace unrolled_qp
