// A first try at a subproblem, by the primal-dual active-set method of Hintermüller, Ito
// and Kunisch. Each step changes all crossed limits at once, and costs one Riccati recursion, which
// is several times cheaper than the general factor. It may cycle, and cannot relax the dynamics.
#pragma once

#include <optional>

#include "newton.h"

namespace unrolled_qp::sqp {

class BlockSteps {
 public:
  BlockSteps(const Model& model, const Point& here, const QuadraticModel& local,
             const Values& convex, const Values& weights, double cost_scale)
      : model_(model),
        here_(here),
        local_(local),
        weights_(weights),
        derivatives_(model.derivatives(convex, local.C)),
        scales_(model, derivatives_, cost_scale),
        active_(model, here, local.rows, weights, scales_),
        point_(here),
        rows_(local.rows) {
    for (Index i = 0; i < model.m; ++i) {
      if (model.is_dynamics(i)) active_.rows[i] = 1, active_.violated[i] = 0;
    }
  }

  // The step's end and its multipliers, if it finds them.
  std::optional<Point> run() {
    const Values no_shift = filled(model_.n, 0);
    for (int stalls = 0; steps < kMostSteps && stalls < kPatience;) {
      const Inverse inverse(active_, derivatives_, scales_, no_shift, kAugmentation);
      ++steps;
      if (!inverse.exists()) break;
      point_ = active_.fix_multipliers(point_, weights_);
      const double first = refine(inverse);
      Index changes = change_crossed_limits();
      if (changes == 0) {
        if (!converges(inverse, first)) break;
        changes = change_crossed_limits();
      }
      if (changes == 0 && has_small_costates()) return std::move(point_);
      if (changes == 0) break;
      stalls = !least_crossed || changes < *least_crossed ? 0 : stalls + 1;
      if (stalls == 0) least_crossed = changes;
    }
    return {};
  }

  int steps = 0;
  std::optional<Index> least_crossed;  // limits in any step

 private:
  // It only proposes a step, so these affect the speed of SQP and never a status.
  static constexpr int kMostSteps = 12, kMostRefinements = 3;
  static constexpr int kPatience = 3;  // steps in which no fewer limits are crossed than before
  static constexpr double kContraction = 1e-3, kRounding = 1e-13;

  // Refinement is slow if the active constraints are nearly dependent.
  bool converges(const Inverse& inverse, double first) {
    const double enough = kContraction * first + kRounding * largest_magnitude(point_.x);
    for (int pass = 0; pass < kMostRefinements; ++pass) {
      if (refine(inverse) <= enough) return true;
    }
    return false;
  }

  // The size of its correction.
  double refine(const Inverse& inverse) {
    const Values Hd = derivatives_.Hx(plus(point_.x, -1, here_.x)),
                 Ctv = derivatives_.Ctv(point_.v);
    const Values gradient = plus(plus(local_.gradient, 1, Hd), 1, Ctv);
    const Point error = inverse(active_.residual(model_, point_, rows_, gradient));
    point_ = plus(point_, -1, error);
    rows_ = plus(local_.rows, 1, derivatives_.Cx(plus(point_.x, -1, here_.x)));
    return error.is_finite() ? largest_magnitude(error.x) : NAN;
  }

  Index change_crossed_limits() {
    Index changes = 0;
    for (Index i = 0; i < model_.m; ++i) {
      if (model_.is_dynamics(i)) continue;
      double &is_active = active_.rows[i], &violated = active_.violated[i];
      const double v = point_.v[i], noise = kRounding * local_.row_terms[i];
      if (is_active && v < 0 && !model_.is_equality(i)) {
        is_active = 0, ++changes;
      } else if (is_active && abs(v) > weights_[i]) {
        is_active = 0, violated = sign(v), ++changes;
      } else if (!is_active && (violated ? -violated : 1) * rows_[i] > noise) {
        is_active = 1, violated = 0, ++changes;
      }
    }
    for (Index j = 0; j < model_.n; ++j) {
      double& side = active_.bounds[j];
      const double x = point_.x[j], noise = kRounding * abs(x), before = side;
      if (!side) side = (x > model_.upper[j] + noise) - (x < model_.lower[j] - noise);
      if (before * point_.z_box[j] < 0 && !model_.is_fixed(j)) side = 0;
      changes += side != before;
    }
    return changes;
  }

  bool has_small_costates() const {
    return all_of(model_.m, [&](Index i) { return abs(point_.v[i]) <= weights_[i]; });
  }

  const Model& model_;
  const Point& here_;
  const QuadraticModel& local_;
  const Values& weights_;
  const Derivatives derivatives_;
  const Scales scales_;
  ActiveSet active_;
  Point point_;
  Values rows_;  // the linearised c at `point_`
};

}  // namespace unrolled_qp::sqp
