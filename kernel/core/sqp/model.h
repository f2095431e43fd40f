// A nonlinear program with its data. Follows nonlinear/model/base.py.
#pragma once

#include "derivatives.h"
#include "tape.h"

namespace unrolled_qp::sqp {

struct Sample {
  double cost;
  Values rows;
};

// The values and derivatives at one point.
struct QuadraticModel : Sample {
  Values gradient, H, C;
  Values row_norms, row_terms;  // |C| 1 and |C| |x|

  bool is_finite() const {
    return std::isfinite(cost) && sqp::is_finite(rows) && sqp::is_finite(gradient) &&
           sqp::is_finite(C);
  }
};

// The numbers that depend on the caller's precision, in which JAX then takes the derivative.
struct Precision {
  double augmentation, kkt_shift, kkt_accuracy, weakly_active;
};

struct Model {
  const Program& program;
  const Index inequalities;
  const Values lower, upper, penalty, data;
  const Index n = lower.size(), m = penalty.size();
  const std::pair<Index, Index> dynamics = program.dynamics();
  const Values ones = filled(n, 1);

  Sample values(const Values& x) const {
    Values costs(program.blocks[kStages].stages + 1), rows(m);
    for (const Block& block : program.blocks)
      run(block.values, block.stages, places(x, nullptr, {costs.data(), rows.data()}));
    return {total(costs), std::move(rows)};
  }

  QuadraticModel expand(const Point& at) const {
    Values costs(program.blocks[kStages].stages + 1), rows(m), gradient(n),
        C(program.stored_in_C());
    Values H =
        hessian(program.for_steps, at, {costs.data(), rows.data(), gradient.data(), C.data()});
    const Derivatives found{program, program.for_steps, H, C};
    Values norms = found.Cx<Absolute>(ones), terms = found.Cx<Absolute>(at.x);
    return {{total(costs), std::move(rows)},
            std::move(gradient),
            std::move(H),
            std::move(C),
            std::move(norms),
            std::move(terms)};
  }

  // It drops infinite second derivatives, like that of x^1.5 at zero.
  Values hessian(const Hessian& kind, const Point& at, std::array<double*, 4> others = {}) const {
    Values H(kind.stored());
    Places all = places(at.x, at.v.data(), others);
    all[tape::kHessian] = H.data();
    for (int b : {kStages, kLast}) run(kind.blocks[b].tape, program.blocks[b].stages, all);
    return tabulate(H.size(), [&](Index e) { return abs(H[e]) < kInfinity ? H[e] : 0; });
  }

  Derivatives derivatives(const Values& H, const Values& C) const {
    return {program, program.for_steps, H, C};
  }

  bool is_equality(Index i) const { return i >= inequalities; }
  bool is_dynamics(Index i) const { return i >= dynamics.first && i < dynamics.second; }
  bool is_hard(Index i) const { return penalty[i] >= kFar; }
  bool is_fixed(Index j) const { return lower[j] == upper[j]; }
  double bound(Index j, double side) const { return side > 0 ? upper[j] : lower[j]; }
  double violation(Index i, double row) const { return max(row, is_equality(i) ? -row : 0); }

  double hard_violation(const Values& rows) const {
    return sum(m, [&](Index i) { return is_hard(i) ? violation(i, rows[i]) : 0; });
  }

  Values penalty_weights(double hard_weight) const {
    return tabulate(m, [&](Index i) { return is_hard(i) ? hard_weight : penalty[i]; });
  }

  Values clipped(const Values& x) const {
    return tabulate(n, [&](Index j) { return clip(x[j], lower[j], upper[j]); });
  }

  Point project(const Point& point, const Values& weights) const {
    const auto v = [&](Index i) {
      return clip(point.v[i], is_equality(i) ? -weights[i] : 0, weights[i]);
    };
    const auto z_box = [&](Index j) {
      return abs(bound(j, point.z_box[j])) < kFar ? point.z_box[j] : 0;
    };
    return {clipped(point.x), tabulate(m, v), tabulate(n, z_box)};
  }

  // Every state is the initial one, and every input is as near zero as it may be.
  Point at_rest() const {
    Values x = filled(n, 0);
    for (Index i = 0; i < program.states(); ++i) {
      const Index first = program.blocks[kStages].variables[i];
      std::fill_n(&x[first], program.horizon() + 1, lower[first]);
    }
    return {clipped(x), filled(m, 0), filled(n, 0)};
  }

  Places places(const Values& x, const double* v, std::array<double*, 4> results) const {
    const auto read = [](const double* values) { return const_cast<double*>(values); };
    return {read(x.data()), read(v),    read(data.data()), results[0],
            results[1],     results[2], results[3]};
  }

  static double total(const Values& costs) {
    return sum(costs.size(), [&](Index t) { return costs[t]; });
  }
};

}  // namespace unrolled_qp::sqp
