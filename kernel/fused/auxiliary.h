// Problems on the same matrices that explain why one has no solution. Follows engine/auxiliary.py.
#pragma once

#include "certificates.h"

namespace unrolled_qp {
namespace {

// It starts as the posed problem. Each method turns it into another for the problems in `mask`.
class Variant {
 public:
  Variant(const Problem& posed, const Tolerance& tolerance) : problem(posed), tolerance(tolerance) {
    problem.has_bounds = problem.has_penalty = true;
  }

  // The hard rows get `penalty` times their weight, and the soft ones keep theirs.
  void penalise(Mask mask, Pack penalty, const Vector& weights) {
    for (Index i : shape().rows) {
      Pack& own = problem.penalty[i];
      own = mask & (own == kFar) ? min(penalty * weights[i], kFar) : own;
    }
  }

  // Minimise the weighted violation of the hard rows. The multipliers prove any conflict.
  void seek_least_violation(Mask mask, const Vector& weights) {
    if (!any(mask)) return;
    scale_cost(mask, splat(kVanishing), kZero);
    for (Index i : shape().rows) {
      problem.limits[i] = problem.limits[i].without(mask & (problem.penalty[i] < kFar));
      problem.penalty[i] = mask ? weights[i] : problem.penalty[i];
    }
    tighten(mask, 1);
  }

  // Minimise the slope over the unit directions that no limit stops, with curvature dear.
  void seek_steepest_ray(Mask mask) {
    if (!any(mask)) return;
    scale_cost(mask, inverse_root(curvature()) * by_precision(0x1p10, 0x1p4), splat(1));
    keep_directions(mask);
    for (Index i : shape().variables) {
      auto& [lower, upper] = problem.limits[i];
      lower = mask & shape().exists(i) ? max(lower, -1) : lower;
      upper = mask & shape().exists(i) ? min(upper, 1) : upper;
    }
    tighten(mask, 10);
  }

  // Its solutions are the directions without curvature that only rows paying at `last` would stop.
  void seek_flat_rays(Mask mask, const Point& last) {
    if (!any(mask)) return;
    scale_cost(mask, inverse_root(curvature()), kZero);
    keep_directions(mask);
    for (Index i : shape().rows) {
      problem.limits[i] =
          problem.limits[i].without(mask & is_saturated(problem, i, abs(last.v(i))));
    }
    tighten(mask, 1e-4);
  }

  Problem problem;
  Tolerance tolerance;

 private:
  const Shape& shape() const { return problem.shape(); }

  Pack curvature() const {
    const Products in = problem.kkt.largest_terms(shape().filled(1));
    return shape().variables.largest([&](Index i) { return in.Px(i); });
  }

  // Multiplies P by the square of `root`, and q by `slope`.
  void scale_cost(Mask mask, Pack root, Pack slope) {
    root = mask ? root : 1;
    problem.kkt = problem.kkt.scaled(shape().filled(root, 1 / root));
    for (Index i : shape().variables) problem.q[i] *= mask ? slope : 1;
  }

  void keep_directions(Mask mask) {
    for (Index i : shape().all) {
      Range& limits = problem.limits[i];
      const Range cone = limits.recession();
      limits = {mask ? cone.lower : limits.lower, mask ? cone.upper : limits.upper};
    }
  }

  // Near the arithmetic's limit whatever the caller asked for, since a proof must be exact.
  void tighten(Mask mask, Scalar factor) {
    const Scalar eps = factor * by_precision(1e-10, 2e-6);
    assign(mask, tolerance.residual, shape().filled(eps));
    tolerance.gap = mask ? eps : tolerance.gap;
    tolerance.eps_abs = mask ? Scalar(1e4) * eps : tolerance.eps_abs;
    tolerance.eps_rel = mask ? eps : tolerance.eps_rel;
  }
};

}  // namespace
}  // namespace unrolled_qp
