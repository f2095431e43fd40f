// The tests that decide a nonlinear program's status. Follows nonlinear/sqp/termination.py.
#pragma once

#include "../generated/statuses.h"
#include "model.h"

namespace unrolled_qp::sqp {

struct Tolerance {
  double eps_abs, eps_rel;
};

struct Termination {
  Status status;                // kSolved, kRelaxed, or kMaxIter for neither
  bool is_feasible;             // in the hard rows
  bool is_feasible_absolutely;  // to eps_abs only, since eps_rel grows with x
  bool has_diverged;
  bool is_cost_negligible;     // the penalty on the violation dominates the cost
  bool is_locally_infeasible;  // and the violation is stationary
};

class TerminationTest {
 public:
  TerminationTest(const Model& model, const Point& point, const QuadraticModel& local,
                  const Values& weights, Tolerance tolerance, double cost_scale)
      : model_(model),
        point_(point),
        local_(local),
        weights_(weights),
        derivatives_(model.derivatives(local.H, local.C)),
        eps_abs_(tolerance.eps_abs),
        eps_rel_(tolerance.eps_rel),
        cost_scale_(cost_scale),
        gradient_norm_(largest_magnitude(local.gradient)),
        dual_residual_(plus(plus(local.gradient, 1, derivatives_.Ctv(point.v)), 1, point.z_box)) {}

  Termination run() const {
    const auto is_feasible = [&](double eps_rel) {
      return all_of(model_.m, [&](Index i) { return !model_.is_hard(i) || is_met(i, eps_rel); });
    };
    Termination found{kMaxIter, is_feasible(eps_rel_), is_feasible(0)};
    if (found.is_feasible && is_optimal())
      found.status = all_of(model_.m, [&](Index i) { return is_met(i); }) ? kSolved : kRelaxed;
    found.has_diverged =
        max(largest_magnitude(point_.x), -local_.cost / cost_scale_) >= kInfiniteBound;
    if (found.is_feasible) return found;

    const double negligible = kNegligibleCost * violation_scale();
    found.is_cost_negligible =
        max(cost_scale_, gradient_norm_) <= negligible && of_soft_rows() <= negligible;
    found.is_locally_infeasible = found.is_cost_negligible &&
                                  largest_magnitude(dual_residual_) <= negligible &&
                                  has_small_gap();
    return found;
  }

 private:
  double violation(Index i) const { return model_.violation(i, local_.rows[i]); }
  bool is_met(Index i) const { return is_met(i, eps_rel_); }

  bool is_met(Index i, double eps_rel) const {
    return violation(i) <=
           eps_abs_ * clip(local_.row_norms[i], kLeastRowNorm, 1) + eps_rel * local_.row_terms[i];
  }

  double bound_gap(Index j) const {
    return abs(point_.z_box[j] * (model_.bound(j, point_.z_box[j]) - point_.x[j]));
  }

  bool is_optimal() const {
    const double tolerance = eps_abs_ * min(cost_scale_, 1.0);
    const Values dual_terms = derivatives_.Hx<Absolute>(point_.x);
    const auto variable_passes = [&](Index j) {
      return abs(dual_residual_[j]) <= tolerance + eps_rel_ * max(gradient_norm_, dual_terms[j]) &&
             bound_gap(j) <= tolerance + eps_rel_ * abs(point_.z_box[j] * point_.x[j]);
    };
    const auto row_passes = [&](Index i) {
      const double v = point_.v[i], row = local_.rows[i];
      const double gap = model_.is_equality(i) ? 0 : v * max(-row, 0.0);
      return gap <= tolerance + eps_rel_ * abs(v) * local_.row_terms[i] &&
             (is_met(i) || v * sign(row) >= (1 - eps_abs_ - eps_rel_) * weights_[i]);
    };
    return all_of(model_.n, variable_passes) && all_of(model_.m, row_passes);
  }

  template <typename Test>
  double largest_terms_of_rows(Test is_chosen) const {
    const auto chosen = [&](Index i) { return is_chosen(i) ? point_.v[i] : 0; };
    return largest_magnitude(derivatives_.Ctv<Absolute>(tabulate(model_.m, chosen)));
  }

  double violation_scale() const {
    return max(largest_magnitude(derivatives_.Hx<Absolute>(model_.ones)),
               largest_terms_of_rows([&](Index i) { return model_.is_hard(i) && !is_met(i); }));
  }

  double of_soft_rows() const {
    return largest_terms_of_rows([&](Index i) { return !model_.is_hard(i); });
  }

  bool has_small_gap() const {
    const auto of_hard_rows = [&](auto term) {
      return sum(model_.m, [&](Index i) { return model_.is_hard(i) ? term(i) : 0; });
    };
    const double cost = of_hard_rows([&](Index i) { return weights_[i] * violation(i); });
    const double dual = of_hard_rows([&](Index i) { return point_.v[i] * local_.rows[i]; });
    return cost - dual + sum(model_.n, [&](Index j) { return bound_gap(j); }) <=
           std::sqrt(kNegligibleCost) * cost;
  }

  const Model& model_;
  const Point& point_;
  const QuadraticModel& local_;
  const Values& weights_;
  const Derivatives derivatives_;
  const double eps_abs_, eps_rel_, cost_scale_, gradient_norm_;
  const Values dual_residual_;
};

}  // namespace unrolled_qp::sqp
