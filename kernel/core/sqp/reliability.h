// Whether a solution is a strict minimum on its active set, with nothing weakly active.
// Follows `is_reliable` in nonlinear/sqp/derivative.py.
#pragma once

#include "newton.h"

namespace unrolled_qp::sqp {

inline bool is_strictly_complementary(const Model& model, const Point& point,
                                      const QuadraticModel& local, const Scales& scales,
                                      double weak) {
  const auto row_is_clear = [&](Index i) {
    const double to_zero = model.is_equality(i) ? kInfinity : point.v[i];
    const double to_breakpoint = min(to_zero, model.penalty[i] - abs(point.v[i])) * scales.rows[i];
    return max(abs(local.rows[i]), to_breakpoint) > weak * local.row_norms[i];
  };
  const auto bound_is_clear = [&](Index j) {
    const double slack = min(point.x[j] - model.lower[j], model.upper[j] - point.x[j]);
    return model.is_fixed(j) || max(slack, abs(point.z_box[j]) / scales.curvature[j]) > weak;
  };
  return all_of(model.m, row_is_clear) && all_of(model.n, bound_is_clear);
}

inline bool is_reliable(const Model& model, const Point& point, const QuadraticModel& local,
                        double cost_scale, Point probe, const Precision& precision) {
  const Program& program = model.program;
  const Values H = program.settings.is_exact ? local.H : model.hessian(program.exact, point);
  const Derivatives exact{program, program.exact, H, local.C};
  const Scales scales(model, exact, cost_scale);
  if (!is_strictly_complementary(model, point, local, scales, precision.weakly_active))
    return false;

  const ActiveSet active(model, point, local.rows, model.penalty, scales);
  const Values shift =
      tabulate(model.n, [&](Index j) { return precision.kkt_shift * scales.curvature[j]; });
  const Inverse inverse(active, exact, scales, shift, precision.augmentation);
  // Refinement from zero has the probe as its first error.
  Point& error = probe;
  for (Index i = 0; i < model.m; ++i) error.v[i] /= std::sqrt(scales.rows[i]);
  for (int pass = 0; pass < kKktRefinements && inverse.exists(); ++pass) {
    error = plus(error, -1, inverse(active.multiply(exact, error)));
    if (is_finite(error.x) && largest_magnitude(error.x) <= precision.kkt_accuracy) return true;
  }
  return false;
}

}  // namespace unrolled_qp::sqp
