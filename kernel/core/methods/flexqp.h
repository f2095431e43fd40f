// FlexQP with the `fast` policy, whose alpha is one. Follows methods/flexqp.py.
//
// Without penalties (kIsSoft), the violation z stays zero and rho at its limit, and a row of A has
// no s that could move. The step then leaves those out.
#pragma once

#include "../problem/problem.h"
#include "fast_policy.h"

namespace unrolled_qp {
namespace {

template <bool kIsSoft>
class FlexQP {
 public:
  DEVICE_CALL FlexQP(const Problem& problem, Iterate start, const Columns& columns,
                     const Group& group, const WeightArrays& weights)
      : problem_(problem),
        shape_(problem.shape()),
        inequalities_(problem.inequality_packs()),
        moving_{shape_.rows.first, kIsSoft ? shape_.rows.last : inequalities_.last},
        fixed_{moving_.last, shape_.rows.last},
        policy_(group, weights, inequalities_.last - inequalities_.first, inequalities()),
        system_(problem.kkt, columns),
        at_(std::move(start)),
        unclipped_(at_.xv),
        s_(shape_.map(zero, [&](Index i) { return problem.bounds[i].clip(at_.Cx(i)); })),
        y_(at_.xv),
        sigma_(shape_.all.last),
        diagonal_(shape_.filled(kLeastPenalty)),
        change_(shape_.all.last) {
    if constexpr (kIsSoft) {
      w_ = at_.xv;
      z_ = shape_.map(zero, [&](Index i) {
        return abs(at_.v(i)) >= problem.penalty[i] ? at_.Cx(i) - s_[i] : 0;
      });
      rho_ = shape_.filled(kFirstRho);
    }
  }

  DEVICE const Iterate& iterate() const { return at_; }
  DEVICE Mask sees_no_solution() const { return kFalse; }

  DEVICE_CALL void step(Mask) {
    policy_.choose(observe(), steps_, steps_ == 0 ? has_multipliers() : kFalse);
    if constexpr (kIsSoft) adapt_rho();
    ++steps_;
    linearise();
    system_.solve(diagonal_, change_);
    update();
    static_cast<Products&>(at_) = problem_.kkt.multiply(at_.xv);
  }

 private:
  DEVICE Index inequalities() const {
    return problem_.inequalities + problem_.has_bounds * shape_.n;
  }
  DEVICE Pack w(Index i) const { return kIsSoft ? w_[i] : at_.v(i); }
  DEVICE Pack value(Index i) const { return kIsSoft ? at_.Cx(i) - z_[i] : at_.Cx(i); }

  DEVICE Mask has_multipliers() const {
    return shape_.all.has([&](Index i) { return problem_.multiplier(at_, i) != 0; });
  }

  // It also leaves the residuals in `change_`, with which the step's right-hand side begins.
  DEVICE Observation observe() {
    Observation seen(inequalities_.last - inequalities_.first);
    const auto look = [&](Index i, Pack value, Pack s, Pack multiplier) {
      const auto& [lower, upper] = problem_.bounds[i];
      const Index k = i - inequalities_.first;
      const Mask is_upper = upper - s <= s - lower;
      seen.slack[k] = seen.narrow(min(upper - s, s - lower));
      seen.multiplier[k] = seen.narrow(multiplier);
      seen.residual[k] = seen.narrow(is_upper ? value - s : s - value);
      seen.excess[k] = seen.narrow(max(value - upper, lower - value));
    };

    Pack of_inequalities{}, of_equalities{}, dual{};
    for (Index i : shape_.variables) {
      dual += abs(change_[i] = -problem_.dual_residual(at_, i));
      if (!problem_.has_bounds) continue;
      look(i, unclipped_[i], at_.x(i), at_.z_box[i]);
      of_inequalities += abs(unclipped_[i] - at_.x(i));
    }
    const Index g = problem_.inequalities;
    for (Index i : Span{shape_.rows.first, inequalities_.last}) {
      look(i, value(i), s_[i], w(i));
      const Pack residual = abs(change_[i] = s_[i] - value(i));
      const Mask is_equality = BATCHED ? kFalse : shape_.number(i) >= whole(g);
      of_inequalities += is_equality ? 0 : residual;
      of_equalities += is_equality ? residual : 0;
    }
    for (Index i : Span{inequalities_.last, shape_.rows.last})
      of_equalities += abs(change_[i] = s_[i] - value(i));
    seen.primal_norm =
        mean(total(of_inequalities), inequalities()) + mean(total(of_equalities), shape_.m - g);
    seen.dual_norm = mean(total(dual), shape_.n);
    return seen;
  }

  // Solving for the change from (x, v) lets each step correct the last one's rounding.
  DEVICE void linearise() {
    if (problem_.has_bounds) {
      for (Index i : shape_.variables) diagonal_[i] = sigma_of(i, 1 / kLeastPenalty);
    }
    for (Index i : moving_) {
      sigma_[i] = sigma_of(i, kFar);  // an equality has no slack
      const Pack per_sigma = 1 / sigma_[i], per_rho = kIsSoft ? 1 / rho_[i] : splat(kLeastPenalty);
      diagonal_[i] = per_sigma + per_rho;
      change_[i] += (at_.v(i) - y_[i]) * per_rho;
      if constexpr (kIsSoft) change_[i] += (at_.v(i) - w_[i]) * per_sigma;
    }
  }

  DEVICE void update() {
    for (Index i : shape_.variables) {
      if (problem_.has_bounds) {
        unclipped_[i] = at_.x(i) + change_[i];
        at_.z_box[i] =
            project(at_.xv[i], at_.z_box[i] + diagonal_[i] * change_[i], diagonal_[i], i);
      } else {
        at_.xv[i] += change_[i];
      }
    }
    for (Index i : moving_) {
      const Pack nu = y_[i] = at_.v(i) + change_[i];
      at_.xv[i] = project(s_[i], nu, sigma_[i], i);
      if constexpr (kIsSoft) {  // soft thresholding, written through its multiplier
        const Pack unclipped = nu + rho_[i] * z_[i];
        y_[i] = problem_.within_penalty(i, unclipped);
        z_[i] = (unclipped - y_[i]) / rho_[i];
        at_.xv[i] = problem_.within_penalty(i, w_[i] = at_.v(i));
      }
    }
    for (Index i : fixed_) at_.xv[i] += change_[i];
  }

  // Raises rho on each row that is not violated, by a factor that dies away. Follows
  // policies/active_set_rule.py.
  DEVICE void adapt_rho() {
    const Scalar age = steps_ / kRuleHalfLife;
    const Scalar change = std::pow(kRuleFirstChange, 1 / (1 + age * age));
    for (Index i : shape_.rows) {
      const Pack moved = rho_[i] * (z_[i] != 0 ? splat(1 / change) : change);
      rho_[i] = min(max(moved, 1 / kRulePenaltyLimit), kRulePenaltyLimit);
    }
  }

  // The policy's choice in a safe range, and fixed where the data leaves no choice.
  DEVICE Pack sigma_of(Index i, Scalar if_fixed) const {
    const Pack chosen =
        kIsSoft && i >= inequalities_.last ? kZero : policy_.sigma(i - inequalities_.first);
    const Range& bounds = problem_.bounds[i];
    return bounds.is_fixed()
               ? if_fixed
               : min(max(bounds.is_free() ? 0 : chosen, kLeastPenalty), 1 / kLeastPenalty);
  }

  // Projects u + estimate / sigma onto the bounds as the new u, and returns its multiplier.
  DEVICE Pack project(Pack& u, Pack estimate, Pack sigma, Index i) const {
    const Range& bounds = problem_.bounds[i];
    const Range room{sigma * (bounds.lower - u), sigma * (bounds.upper - u)};
    const Pack multiplier = estimate - (bounds.is_fixed() ? 0 : room.clip(estimate));
    u = bounds.clip(u + estimate / sigma);
    return multiplier;
  }

  const Problem& problem_;
  const Shape shape_;
  const Span inequalities_;
  const Span moving_, fixed_;  // the rows whose s or z can move, and the others
  FastPolicy policy_;
  Refactor system_;
  Iterate at_;
  Vector unclipped_;      // x before its projection
  Vector s_, w_, z_, y_;  // as in methods/flexqp.py
  Vector sigma_, rho_, diagonal_, change_;
  int steps_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
