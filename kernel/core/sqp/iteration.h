// The iterations of Sl1QP. Follows nonlinear/sqp/iteration.py.
#pragma once

#include "acceleration.h"
#include "convexify.h"
#include "subproblems.h"

namespace unrolled_qp::sqp {

class Iteration {
 public:
  // `noise` is a random direction.
  Iteration(const Model& model, Point start, Tolerance tolerance, const Values& noise)
      : model_(model), tolerance_(tolerance), noise_(noise) {
    for (Values* part : {&start.v, &start.z_box})
      *part = tabulate(part->size(),
                       [&](Index i) { return std::isfinite((*part)[i]) ? (*part)[i] : 0; });
    point = model.project(start, model.penalty);
    local = model.expand(point);

    const Program& program = model.program;
    const Values H = program.settings.is_exact ? model.hessian(program.of_cost, point) : local.H;
    const Values curvature =
        Derivatives{program, program.of_cost, H, local.C}.Hx<Absolute>(model.ones);
    cost_scale = max(largest_magnitude(local.gradient), largest_magnitude(curvature));
    if (!(cost_scale > 0)) cost_scale = 1;
    const auto least_weight = [&](Index i) {
      return model.is_hard(i) ? point.v[i] : model.penalty[i];
    };
    hard_weight_ = (program.settings.is_real_time ? kRealTimeWeight : kFirstHardWeight) *
                   max(cost_scale, largest_magnitude(model.m, least_weight));
    merit_ = Merit::first(model, point, local);
    check_termination();
    const double far = model.hard_violation(local.rows) / merit_.max_violation / kFarViolation;
    const double damping =
        was_feasible_ || program.settings.is_real_time ? 0 : kFarDamping * far * far;
    damping_ = clip(damping, kFirstDamping, kFarDamping) * cost_scale;

    const bool is_valid =
        point.is_finite() && local.is_finite() &&
        all_of(model.n, [&](Index j) { return model.lower[j] <= model.upper[j]; }) &&
        all_of(model.m, [&](Index i) { return model.penalty[i] > 0; });
    status = is_valid ? termination_.status : kInvalid;
  }

  void advance(Subproblems& subproblems) {
    const Values weights = model_.penalty_weights(hard_weight_);
    const Values convex = convexified(model_.program, local.H, damping_);
    const Point target = target_of(subproblems, convex, weights);
    const Values step = plus(target.x, -1, point.x);
    const Derivatives of_subproblem = model_.derivatives(convex, local.C);
    const Values rows = plus(local.rows, 1, of_subproblem.Cx(step));
    const double curvature = dot(step, of_subproblem.Hx(step)) / dot(step, step);

    merit_.update(model_, target.v, weights);
    const LineSearch search = LineSearch::of(model_, merit_, local, step, rows);
    auto [length, value] = search.backtrack(point.x, step);
    Point next = towards(target, length);
    if (model_.program.settings.is_exact) {
      const SolvedSubproblem solved{point, local, convex, target, rows, weights, damping_};
      if (auto better = accelerate(solved, search, value, blend_, cost_scale))
        next = std::move(*better), length = 1;
    }

    // The penalty weight is too low if a multiplier reaches it and the violation does not halve.
    const double predicted = model_.hard_violation(rows),
                 current = model_.hard_violation(local.rows);
    const bool is_saturated = !all_of(model_.m, [&](Index i) {
      return !model_.is_hard(i) || abs(target.v[i]) < kNearWeight * weights[i];
    });
    const bool raises_weight = is_saturated && predicted > current / 2 &&
                               !termination_.is_cost_negligible &&
                               hard_weight_ < kMostHardWeight * cost_scale;

    // A stationary point of the violation may be a maximum or a saddle.
    if (termination_.is_locally_infeasible)
      next = perturbed(), merit_.weights = filled(model_.m, 0), was_perturbed_ = true;

    QuadraticModel there = model_.expand(next);
    const bool is_finite = next.is_finite() && there.is_finite();
    if (is_finite && !(raises_weight && predicted > 2 * current))
      point = std::move(next), local = std::move(there);
    if (raises_weight) hard_weight_ *= 10, ++raises_;
    adapt_damping(is_finite ? length : 0, std::isnan(curvature) ? 0 : curvature);
    const bool was_feasible_before = was_feasible_;
    check_termination();
    // The damping for a far start has then served its purpose.
    if (was_feasible_ && !was_feasible_before)
      damping_ = min(damping_, kFirstDamping / 10 * cost_scale);
    status = next_status();
  }

  // One QP, whose step is shortened only if a function is not finite at its end. Of `local` it
  // renews only the values, so no other step can follow.
  void take_real_time_step(Subproblems& subproblems) {
    const Values convex = convexified(model_.program, local.H, damping_);
    const Point target = target_of(subproblems, convex, model_.penalty_weights(hard_weight_));
    for (double length = 1; length >= kLeastLength; length /= 2) {
      Point next = towards(target, length);
      Sample there = model_.values(next.x);
      if (!merit_.allows(model_, there)) continue;
      point = std::move(next), static_cast<Sample&>(local) = std::move(there);
      return;
    }
  }

  bool is_solved() const { return status == kSolved || status == kRelaxed; }

  bool is_stuck() const {
    return status == kInfeasible || status == kNumericalError ||
           (status == kMaxIter && raises_ >= kRaisesWhenStuck);
  }

  Point point;
  QuadraticModel local;
  Status status;
  double cost_scale;

 private:
  Point target_of(Subproblems& subproblems, const Values& convex, const Values& weights) const {
    return model_.project(subproblems.solve(point, local, convex, weights, cost_scale), weights);
  }

  Point towards(const Point& target, double length) const {
    Point moved = between(point, target, length);
    moved.x = model_.clipped(moved.x);
    return moved;
  }

  Point perturbed() const {
    const auto x = [&](Index j) {
      return point.x[j] + kPerturbation * (1 + abs(point.x[j])) * noise_[j];
    };
    return {model_.clipped(tabulate(model_.n, x)), point.v, point.z_box};
  }

  // Like a trust region: less damping after a full step, and more after a short one.
  void adapt_damping(double length, double curvature) {
    if (length == 1) damping_ = max(damping_ / 10, kLeastDamping * cost_scale);
    if (length < 0.5) damping_ = max(damping_, curvature / 100) * 2 / max(length, 0.02);
  }

  void check_termination() {
    const Values weights = model_.penalty_weights(hard_weight_);
    termination_ = TerminationTest(model_, point, local, weights, tolerance_, cost_scale).run();
    was_feasible_ |= termination_.is_feasible_absolutely;
  }

  Status next_status() const {
    if (termination_.status != kMaxIter) return termination_.status;
    if (termination_.is_locally_infeasible && was_perturbed_) return kInfeasible;
    if (termination_.has_diverged)
      return termination_.is_feasible && was_feasible_ ? kUnbounded : kNumericalError;
    return damping_ > kMostDamping * hard_weight_ ? kNumericalError : kMaxIter;
  }

  const Model& model_;
  const Tolerance tolerance_;
  const Values& noise_;
  Termination termination_;
  Merit merit_;
  double hard_weight_, damping_, blend_ = kFirstBlend;
  int raises_ = 0;  // of the weight
  bool was_feasible_ = false, was_perturbed_ = false;
};

}  // namespace unrolled_qp::sqp
