// A Newton step on the active set that the QP found. Follows nonlinear/sqp/acceleration.py.
#pragma once

#include <optional>

#include "merit.h"
#include "newton.h"

namespace unrolled_qp::sqp {

// The QP at the iterate `here`. Its full step leads to `target`.
struct SolvedSubproblem {
  const Point& here;
  const QuadraticModel& local;
  const Values& convex;
  const Point& target;
  const Values &rows, &weights;  // the linearised c at the target, and those of the penalty
  double damping;
};

// None if the Hessian is not definite on the active set.
inline std::optional<Point> newton_point(const Model& model, const SolvedSubproblem& subproblem,
                                         const Derivatives& blended, const ActiveSet& active,
                                         const Scales& scales) {
  const Inverse inverse(active, blended, scales, filled(model.n, subproblem.damping),
                        kAugmentation);
  if (!inverse.exists()) return {};
  const QuadraticModel& local = subproblem.local;
  Point point = active.fix_multipliers(subproblem.target, subproblem.weights);
  for (int pass = 0; pass <= kNewtonCorrections; ++pass) {
    const Values step = plus(point.x, -1, subproblem.here.x);
    const Values Hd = blended.Hx(step), Ctv = blended.Ctv(point.v);
    // Later passes evaluate c itself, which makes them second-order corrections.
    const Values rows = pass == 0 ? plus(local.rows, 1, blended.Cx(step))
                                  : model.values(model.clipped(point.x)).rows;
    const Values gradient = tabulate(model.n, [&](Index j) {
      return local.gradient[j] + Hd[j] + subproblem.damping * step[j] + Ctv[j];
    });
    point = plus(point, -1, inverse(active.residual(model, point, rows, gradient)));
  }
  return point;
}

// The Newton point if it is better. It leaves the next iteration's share in `blend`.
inline std::optional<Point> accelerate(const SolvedSubproblem& subproblem, const LineSearch& search,
                                       double merit_to_beat, double& blend, double cost_scale) {
  const Model& model = search.model;
  const QuadraticModel& local = subproblem.local;
  const Derivatives exact = model.derivatives(local.H, local.C);
  const Scales scales(model, exact, cost_scale);
  const ActiveSet guessed(model, subproblem.target, subproblem.rows, subproblem.weights, scales);
  ActiveSet active = guessed;
  std::optional<Point> better;
  bool is_blocked = false;
  blend /= kBlendFactor;
  for (int attempt = 0; !better && blend < 1 && attempt < kNewtonAttempts; ++attempt) {
    if (!is_blocked) blend = min(blend * kBlendFactor, 1.0), active = guessed;
    const Values blended = between(local.H, subproblem.convex, blend);
    const auto found =
        newton_point(model, subproblem, model.derivatives(blended, local.C), active, scales);
    const bool may_block = found && !is_blocked;
    is_blocked = false;
    if (!found) continue;

    Point point = model.project(*found, subproblem.weights);
    const double value = search.merit.at(model, point.x);
    if (search.accepts(value, 1) && value <= merit_to_beat + search.rounding) {
      better = std::move(point);
    } else if (may_block) {  // blocking constraints join for one more attempt at the same blend
      const Values rows = plus(local.rows, 1, exact.Cx(plus(found->x, -1, subproblem.here.x)));
      is_blocked = active.add_blocking(model, found->x, rows);
    }
  }
  blend = max(blend / kBlendFactor, kLeastBlend);
  return better;
}

}  // namespace unrolled_qp::sqp
