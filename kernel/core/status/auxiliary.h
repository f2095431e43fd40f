// Problems on the same matrices that explain why one has no solution. Follows
// engine/status/auxiliary.py.
#pragma once

#include "certificates.h"

namespace unrolled_qp {
namespace {

// It starts as the original problem. Each method turns it into another for the problems in `mask`.
class Variant {
 public:
  DEVICE Variant(const Problem& original, const Tolerance& tolerance)
      : problem(original), tolerance(tolerance) {
    problem.has_bounds = problem.has_penalty = true;
  }

  // The hard rows get `penalty` times their weight, and the soft ones keep theirs.
  DEVICE void penalise(Mask mask, Pack penalty, const Vector& weights) {
    for (Index i : shape().rows) {
      Pack& own = problem.penalty[i];
      own = mask & (own == kFar) ? min(penalty * weights[i], kFar) : own;
    }
  }

  // Minimise the weighted violation of the hard rows. Its multipliers prove infeasibility.
  DEVICE void seek_least_violation(Mask mask, const Vector& weights) {
    if (!any(mask)) return;
    scale_cost(mask, splat(kVanishingRoot), kZero);
    for (Index i : shape().rows) {
      problem.bounds[i] = problem.bounds[i].without(mask & (problem.penalty[i] < kFar));
      problem.penalty[i] = mask ? weights[i] : problem.penalty[i];
    }
    tighten(mask, 1);
    tolerance.least_dual = mask ? kFar : tolerance.least_dual;
  }

  // Minimise the cost over the points of least violation, which are those that are complementary
  // to any `multipliers` of that problem.
  DEVICE void seek_least_cost(Mask mask, const Point& multipliers, const Vector& weights) {
    if (!any(mask)) return;
    const Pack largest = shape().rows.largest([&](Index i) { return abs(multipliers.v(i)); });
    for (Index i : shape().all) {
      const Pack multiplier = problem.multiplier(multipliers, i);
      const Pack weight = shape().is_row(i) ? weights[i] : splat(kFar);
      Range& bounds = problem.bounds[i];
      const Pack bound = bounds.at(multiplier);
      const Mask is_active = mask & (abs(multiplier) > kFaceAccuracy * min(weight, largest));
      const Mask is_violated = abs(multiplier) >= (1 - kFaceAccuracy) * weight;
      bounds.lower = is_active ? (is_violated & (multiplier < 0) ? -kFar : bound) : bounds.lower;
      bounds.upper = is_active ? (is_violated & (multiplier > 0) ? kFar : bound) : bounds.upper;
    }
  }

  // Minimise q'd + w d'Pd / 2, for a large w, over the constraints' recession cone with |d| <= 1.
  DEVICE void seek_steepest_ray(Mask mask) {
    if (!any(mask)) return;
    scale_cost(mask, inverse_root(curvature()) * kRayCurvatureRoot, splat(1));
    keep_directions(mask);
    for (Index i : shape().variables) {
      auto& [lower, upper] = problem.bounds[i];
      lower = mask & shape().exists(i) ? max(lower, -1) : lower;
      upper = mask & shape().exists(i) ? min(upper, 1) : upper;
    }
    tighten(mask, kRayToleranceFactor);
  }

  Problem problem;
  Tolerance tolerance;

 private:
  DEVICE const Shape& shape() const { return problem.shape(); }

  DEVICE Pack curvature() const {
    const Vector in_P = problem.kkt.curvature();
    return shape().variables.largest([&](Index i) { return in_P[i]; });
  }

  // Multiplies P by the square of `root`, and q by `slope`.
  DEVICE void scale_cost(Mask mask, Pack root, Pack slope) {
    root = mask ? root : 1;
    problem.kkt = problem.kkt.scaled(shape().filled(root, 1 / root));
    for (Index i : shape().variables) problem.q[i] *= mask ? slope : 1;
  }

  DEVICE void keep_directions(Mask mask) {
    for (Index i : shape().all) {
      Range& bounds = problem.bounds[i];
      const Range cone = bounds.recession();
      bounds = {mask ? cone.lower : bounds.lower, mask ? cone.upper : bounds.upper};
    }
  }

  // Near the arithmetic's limit whatever the caller asked for, since a proof must be exact.
  DEVICE void tighten(Mask mask, Scalar factor) {
    const Scalar eps = factor * kAuxiliaryTolerance;
    assign(mask, tolerance.residual, shape().filled(eps));
    tolerance.most_dual = mask ? kFar : tolerance.most_dual;
    tolerance.gap = mask ? eps : tolerance.gap;
    tolerance.eps_abs = mask ? kAuxiliaryCancellation * eps : tolerance.eps_abs;
    tolerance.eps_rel = mask ? eps : tolerance.eps_rel;
  }
};

}  // namespace
}  // namespace unrolled_qp
