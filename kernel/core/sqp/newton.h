// The KKT system on an active set, with a Hessian that may be indefinite.
// Follows nonlinear/sqp/newton.py.
#pragma once

#include "model.h"
#include "riccati.h"

namespace unrolled_qp::sqp {

// Diagonal scalings that convert a multiplier into the units of its slack.
struct Scales {
  Values curvature, rows;

  Scales(const Model& model, const Derivatives& derivatives, double cost_scale) {
    const Values squares = derivatives.Hx<Squared>(model.ones);
    const double least = max(1e-3 * std::sqrt(largest_magnitude(squares)), 1e-6 * cost_scale);
    curvature = tabulate(model.n, [&](Index j) { return max(std::sqrt(squares[j]), least); });
    const Values sums =
        derivatives.Cx<Squared>(tabulate(model.n, [&](Index j) { return 1 / curvature[j]; }));
    rows = tabulate(model.m, [&](Index i) { return sums[i] > 0 ? sums[i] : 1; });
  }
};

struct ActiveSet {
  Values rows;      // 1 where c(x) = 0 is enforced
  Values violated;  // the sign of c(x) on a violated row, else zero
  Values bounds;    // 1 at an upper bound, -1 at a lower one, or zero

  // A constraint is active if its scaled multiplier exceeds its slack.
  ActiveSet(const Model& model, const Point& point, const Values& values, const Values& weights,
            const Scales& scales) {
    violated = tabulate(model.m, [&](Index i) {
      const double size = abs(point.v[i]), to_weight = (weights[i] - size) * scales.rows[i];
      const bool is_saturated = size >= kSaturated * weights[i];
      return is_saturated && model.violation(i, values[i]) > to_weight ? sign(point.v[i]) : 0;
    });
    rows = tabulate(model.m, [&](Index i) {
      const bool presses = point.v[i] * scales.rows[i] > max(-values[i], 0.0);
      return (model.is_equality(i) | presses) & !violated[i];
    });
    bounds = tabulate(model.n, [&](Index j) {
      const double side = point.z_box[j] < 0 ? -1 : 1,
                   slack = abs(model.bound(j, side) - point.x[j]);
      return model.is_fixed(j) | (abs(point.z_box[j]) > slack * scales.curvature[j]) ? side : 0;
    });
  }

  // Adds the bounds and rows that x violates, where `values` is c(x). Whether there were any.
  bool add_blocking(const Model& model, const Values& x, const Values& values) {
    bool has_grown = false;
    for (Index i = 0; i < model.m; ++i) {
      if (!rows[i] && values[i] > 0 && !violated[i]) rows[i] = has_grown = true;
    }
    for (Index j = 0; j < model.n; ++j) {
      const double side = (x[j] > model.upper[j]) - (x[j] < model.lower[j]);
      if (!bounds[j] && side) bounds[j] = side, has_grown = true;
    }
    return has_grown;
  }

  Values on_rows(const Values& values) const {
    return tabulate(rows.size(), [&](Index i) { return rows[i] ? values[i] : 0; });
  }

  Point fix_multipliers(const Point& point, const Values& weights) const {
    const auto v = [&](Index i) { return rows[i] ? point.v[i] : violated[i] * weights[i]; };
    const auto z_box = [&](Index j) { return bounds[j] ? point.z_box[j] : 0; };
    return {point.x, tabulate(rows.size(), v), tabulate(bounds.size(), z_box)};
  }

  // After `fix_multipliers`. `gradient` is f'(x) + C'v.
  Point residual(const Model& model, const Point& point, const Values& values,
                 const Values& gradient) const {
    const auto excess = [&](Index j) {
      return bounds[j] ? point.x[j] - model.bound(j, bounds[j]) : 0;
    };
    return {plus(gradient, 1, point.z_box), on_rows(values), tabulate(model.n, excess)};
  }

  // Applies the symmetric KKT matrix, which has identity rows for the fixed multipliers.
  Point multiply(const Derivatives& derivatives, const Point& change) const {
    const Values Hx = derivatives.Hx(change.x), Cx = derivatives.Cx(change.x);
    const Values Ctv = derivatives.Ctv(on_rows(change.v));
    const Index n = bounds.size();
    return {
        tabulate(n, [&](Index j) { return Hx[j] + Ctv[j] + (bounds[j] ? change.z_box[j] : 0); }),
        tabulate(rows.size(), [&](Index i) { return rows[i] ? Cx[i] : change.v[i]; }),
        tabulate(n, [&](Index j) { return bounds[j] ? change.x[j] : change.z_box[j]; })};
  }
};

// An approximate inverse of `ActiveSet::multiply`, with `shift` added to the Hessian's diagonal.
class Inverse {
 public:
  Inverse(const ActiveSet& active, const Derivatives& derivatives, const Scales& scales,
          const Values& shift, double augmentation)
      : active_(active),
        weights_(tabulate(
            shift.size(),
            [&](Index j) { return abs(active.bounds[j]) * augmentation * scales.curvature[j]; })),
        factor_(derivatives, plus(weights_, 1, shift), tabulate(active.rows.size(), [&](Index i) {
                  return active.rows[i] * augmentation / scales.rows[i];
                })) {}

  bool exists() const { return factor_.is_definite; }

  Point operator()(const Point& r) const {
    const Index n = r.x.size();
    const Values side = tabulate(n, [&](Index j) { return r.x[j] + weights_[j] * r.z_box[j]; });
    const auto found = factor_.solve(side, active_.on_rows(r.v));
    const auto v = [&](Index i) { return active_.rows[i] ? found.second[i] : r.v[i]; };
    const auto z_box = [&](Index j) {
      return active_.bounds[j] ? weights_[j] * (found.first[j] - r.z_box[j]) : r.z_box[j];
    };
    return {found.first, tabulate(r.v.size(), v), tabulate(n, z_box)};
  }

 private:
  const ActiveSet& active_;
  const Values weights_;  // of the bounds
  const Riccati factor_;
};

}  // namespace unrolled_qp::sqp
