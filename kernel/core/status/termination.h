// The test that decides a status. Follows engine/status/termination.py.
#pragma once

#include "tolerance.h"

namespace unrolled_qp {
namespace {

DEVICE inline Mask is_success(Integer status) {
  return (status == whole(kSolved)) | (status == whole(kRelaxed));
}
DEVICE inline Mask is_undecided(Integer status) {
  return (status == whole(kMaxIter)) | (status == whole(kNumericalError));
}

DEVICE inline Mask is_saturated(const Problem& problem, Index i, Pack multiplier) {
  return multiplier >= kSaturated * problem.penalty[i];
}

constexpr int kResiduals = 3;

struct Termination {
  Integer status;              // kMaxIter while there is no other claim to make
  Pack error;                  // ranks the iterates that fail the test
  Pack residuals[kResiduals];  // primal, dual and gap
  Mask is_far;                 // the gap is so large that no rounding could excuse it
  Mask is_diverging;           // the multipliers are, as those of an infeasible problem do
};

// The status of an admissible point.
DEVICE_CALL inline Termination check_termination(const Problem& problem, const Iterate& at,
                                                 const Tolerance& tolerance) {
  const Shape& shape = problem.shape();
  Pack curvature{}, slope{}, supports{}, penalty_cost{}, primal_sum{}, dual_sum{}, largest{};
  Mask passes = kTrue, is_violated = kFalse;
  for (Index i : shape.variables) {
    const Pack dual = abs(problem.dual_residual(at, i));
    const Pack size = problem.slope(at, i);
    passes &= dual <= tolerance.of_variable(i, size) + tolerance.eps_rel * size;
    dual_sum += dual;
    largest = max(largest, abs(at.x(i)));
    curvature += at.x(i) * at.Px(i);
    slope += at.x(i) * problem.q[i];
    if (problem.has_bounds) supports += problem.bounds[i].support(at.z_box[i]);
  }
  for (Index i : shape.rows) {
    Pack primal = problem.primal_residual(at, i);
    Mask is_feasible = abs(primal) <= tolerance.of_row(at, i);
    if (problem.has_penalty) {
      const Mask is_relaxed = is_saturated(problem, i, at.v(i) * sign(primal));
      penalty_cost += is_relaxed ? problem.penalty[i] * abs(primal) : 0;
      primal = is_relaxed ? 0 : primal;
      is_violated |= ~is_feasible;
      is_feasible |= is_relaxed;
    }
    passes &= is_feasible;
    primal_sum += abs(primal);
    largest = max(largest, abs(at.v(i)));
    supports += problem.bounds[i].support(at.v(i));
  }

  curvature = total(curvature), slope = total(slope);
  supports = total(supports), penalty_cost = total(penalty_cost);
  Pack gap{}, gap_size{};
  for (Pack term : {curvature, slope, supports, penalty_cost}) {
    gap += term;
    gap_size = max(gap_size, abs(term));
  }
  gap = abs(gap);
  // No scaling can foresee a tiny objective, beside which an absolute gap would mean nothing.
  const Pack beside_size = max(kRelativeGapFactor * tolerance.eps_abs * gap_size, kLeastGap);
  // A gap below the last digit of its terms is luck, and proves nothing.
  passes &= gap + kEps * gap_size <= min(tolerance.gap, beside_size) + tolerance.eps_rel * gap_size;
  // So is a small residual at a huge point.
  passes &= (largest <= kModeratePoint) | (kEps * largest <= tolerance.least_dual);

  const Pack primal = mean(total(primal_sum), shape.m), dual = mean(total(dual_sum), shape.n);
  const Pack error = primal + dual + gap / (1 + gap_size);
  const Integer success = some(is_violated) ? whole(kRelaxed) : whole(kSolved);
  const Integer status = some(~passes) ? whole(kMaxIter) : success;
  const Mask is_far = gap > max(beside_size, tolerance.eps_abs) + tolerance.eps_rel * gap_size;
  const Mask is_diverging = -supports > kDivergence * (1 + curvature + abs(slope) + penalty_cost);
  return {is_finite(error) ? status : whole(kNumericalError),
          error,
          {primal, dual, gap},
          is_far,
          is_diverging};
}

// Looks at the rounding only where that can change the status.
DEVICE_CALL inline Termination check_with_cancellation(const Problem& problem, const Iterate& at,
                                                       const Tolerance& tolerance) {
  const Termination plain = check_termination(problem, at, tolerance);
  if (!any(~plain.is_far)) return plain;
  return check_termination(problem, at, tolerance.with_cancellation(problem, at));
}

}  // namespace
}  // namespace unrolled_qp
