// The l1 merit function, and the backtracking line search on it. Follows nonlinear/sqp/merit.py.
#pragma once

#include "model.h"

namespace unrolled_qp::sqp {

// f(x) + weights' violation(c(x))
struct Merit {
  Values weights;
  double max_violation;

  static Merit first(const Model& model, const Point& point, const QuadraticModel& local) {
    const double reach =
        sum(model.m, [&](Index i) { return local.row_norms[i] + local.row_terms[i]; });
    return {tabulate(model.m, [&](Index i) { return abs(point.v[i]); }),
            1 + model.hard_violation(local.rows) + reach};
  }

  void update(const Model& model, const Values& v, const Values& penalty_weights) {
    weights = tabulate(model.m, [&](Index i) {
      const double own = max(1.5 * abs(v[i]), (weights[i] + abs(v[i])) / 2);
      return model.is_hard(i) ? min(own, penalty_weights[i]) : penalty_weights[i];
    });
  }

  double of(const Model& model, double cost, const Values& rows) const {
    return cost + sum(model.m, [&](Index i) { return weights[i] * model.violation(i, rows[i]); });
  }

  bool allows(const Model& model, const Sample& sample) const {
    return std::isfinite(sample.cost) && is_finite(sample.rows) &&
           model.hard_violation(sample.rows) <= max_violation;
  }

  // Infinite where a function is not finite, so that the line search backtracks.
  double at(const Model& model, const Values& x) const {
    const Sample sample = model.values(x);
    return allows(model, sample) ? of(model, sample.cost, sample.rows) : kInfinity;
  }
};

// The Armijo condition for one step, with an allowance for rounding error.
struct LineSearch {
  struct Found {
    double length, merit;  // the length is zero if the search fails
  };

  const Model& model;
  const Merit& merit;
  double start, predicted, rounding;

  // `rows` is c(x) + C step.
  static LineSearch of(const Model& model, const Merit& merit, const QuadraticModel& local,
                       const Values& step, const Values& rows) {
    const double start = merit.of(model, local.cost, local.rows);
    const double predicted = merit.of(model, local.cost + dot(local.gradient, step), rows) - start;
    const double terms = 10 * abs(start) + 4 * dot(merit.weights, local.row_terms);
    return {model, merit, start, min(predicted, 0.0),
            std::numeric_limits<double>::epsilon() * terms};
  }

  bool accepts(double value, double length) const {
    return value <= start + kArmijo * length * predicted + rounding;
  }

  Found backtrack(const Values& x, const Values& step) const {
    for (double length = 1; length >= kLeastLength; length /= 2) {
      const double value = merit.at(model, model.clipped(plus(x, length, step)));
      if (accepts(value, length)) return {length, value};
    }
    return {0, start};
  }
};

}  // namespace unrolled_qp::sqp
