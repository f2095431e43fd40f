// The test that decides a status. Follows engine/status/termination.py.
#pragma once

#include "../problem/scaling.h"

namespace unrolled_qp {
namespace {

inline Mask is_success(Integer status) {
  return (status == whole(kSolved)) | (status == whole(kRelaxed));
}
inline Mask is_undecided(Integer status) {
  return (status == whole(kMaxIter)) | (status == whole(kNumericalError));
}

inline Mask is_saturated(const Problem& problem, Index i, Pack multiplier) {
  return multiplier >= kSaturated * problem.penalty[i];
}

// In equilibrated units. Each absolute part is the stricter of those and the caller's.
struct Tolerance {
  Vector residual;  // dual, then primal
  Pack gap, eps_abs, eps_rel;

  static Tolerance of(const Shape& shape, const Scaling& scaling, Pack eps_abs, Pack eps_rel) {
    const Pack most = 1 / scaling.shrinkage;
    return {shape.map([&](Index i) { return eps_abs * min(scaling.cost * scaling.DE[i], 1); },
                      [&](Index i) { return eps_abs * min(scaling.DE[i], most); }),
            eps_abs * min(scaling.cost, 1), eps_abs, eps_rel};
  }

  // Accounts for the rounding of sums whose terms are huge in the caller's units.
  Tolerance with_cancellation(const Problem& problem, const Iterate& at) const {
    const Shape& shape = problem.shape();
    const Products in = problem.kkt.largest_terms(at.xv);
    const auto slope = [&](Index i) { return at.x(i) * problem.q[i]; };
    const Pack in_gap = shape.variables.sum([&](Index i) {
      return abs(at.x(i) * in.Px(i)) + abs(slope(i));
    }) + shape.all.sum([&](Index i) {
      return abs(problem.bounds[i].support(problem.multiplier(at, i)));
    });

    const Pack share = min(eps_rel, kCancellationRounding * kEps);
    const auto widened = [&](Pack absolute, Pack largest, Pack net_size = splat(1)) {
      const Pack covered = min(share * largest, eps_abs * net_size);
      return max(absolute - kEps * largest, share > 0 ? covered : -kInfinity);
    };
    return {shape.map([&](Index i) { return widened(residual[i], max(in.Px(i), in.Ctv(i))); },
                      [&](Index i) { return widened(residual[i], in.Cx(i)); }),
            widened(gap, in_gap, max(abs(shape.variables.sum(slope)), 1)), eps_abs, eps_rel};
  }

  Pack of_row(const Iterate& at, Index i) const { return residual[i] + eps_rel * abs(at.Cx(i)); }
};

constexpr int kResiduals = 3;

struct Termination {
  Integer status;              // kMaxIter while there is no other claim to make
  Pack error;                  // ranks the iterates that fail the test
  Pack residuals[kResiduals];  // primal, dual and gap
};

// The status of an admissible point.
inline Termination check_termination(const Problem& problem, const Iterate& at,
                                     const Tolerance& tolerance) {
  const Shape& shape = problem.shape();
  Pack curvature{}, slope{}, supports{}, penalty_cost{}, primal_sum{}, dual_sum{};
  Mask passes = kTrue, is_violated = kFalse;
  for (Index i : shape.variables) {
    const Pack dual = abs(problem.dual_residual(at, i));
    const Pack size = max(abs(at.Px(i)), abs(problem.q[i]));
    passes &= dual <= tolerance.residual[i] + tolerance.eps_rel * size;
    dual_sum += dual;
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
    supports += problem.bounds[i].support(at.v(i));
  }

  Pack gap{}, gap_size{};
  for (Pack term : {total(curvature), total(slope), total(supports), total(penalty_cost)}) {
    gap += term;
    gap_size = max(gap_size, abs(term));
  }
  gap = abs(gap);
  // No scaling can foresee a tiny objective, beside which an absolute gap would mean nothing.
  const Pack beside_size = max(kRelativeGapFactor * tolerance.eps_abs * gap_size, kLeastGap);
  // A gap below the last digit of its terms is luck, and proves nothing.
  passes &= gap + kEps * gap_size <= min(tolerance.gap, beside_size) + tolerance.eps_rel * gap_size;

  const Pack primal = mean(total(primal_sum), shape.m), dual = mean(total(dual_sum), shape.n);
  const Pack error = primal + dual + gap / (1 + gap_size);
  const Integer success = some(is_violated) ? whole(kRelaxed) : whole(kSolved);
  const Integer status = some(~passes) ? whole(kMaxIter) : success;
  return {is_finite(error) ? status : whole(kNumericalError), error, {primal, dual, gap}};
}

}  // namespace
}  // namespace unrolled_qp
