// Solving the system where it may be singular. Follows kkt/least_norm.py.
#pragma once

#include "system.h"

namespace unrolled_qp {
namespace {

DEVICE_CALL inline Pack norm(const Shape& shape, const Vector& vector) {
  return sqrt(shape.all.sum([&](Index i) { return vector[i] * vector[i]; }));
}

DEVICE_CALL inline Vector difference(const Shape& shape, const Vector& left, const Vector& right) {
  return shape.map([&](Index i) { return left[i] - right[i]; });
}

// The product with a system that has nothing but the diagonals `diagonal(i)`.
template <typename Diagonal>
DEVICE Vector by_diagonal(const Shape& shape, Diagonal diagonal, const Vector& xv) {
  return shape.map([&](Index i) { return diagonal(i) * xv[i]; },
                   [&](Index i) { return -diagonal(i) * xv[i]; });
}

// Refinement takes any start to the solution of zero, unless there are other solutions. Those may
// remain that only combine equalities to zero. `is_fixed(i)` tells those, and the fixed variables.
template <typename IsFixed>
DEVICE Mask is_regular(const Factor& factor, IsFixed is_fixed, Vector probe, Mask is_wanted) {
  const Shape& shape = factor.kkt->shape;
  const Pack vanished = kProbeTolerance * norm(shape, probe);
  Mask has_vanished{};
  for (int round = 0; round < kProbeRounds && any(is_wanted & ~has_vanished); ++round) {
    const Vector correction = factor.substitute(factor.residual(zero, probe));
    for (Index i : shape.all) probe[i] += correction[i];
    has_vanished |= norm(shape, probe) <= vanished;
  }
  if (!any(is_wanted & ~has_vanished)) return is_wanted;

  const Vector y = shape.map(zero, [&](Index i) { return is_fixed(i) ? probe[i] : 0; });
  const Products of_y = factor.kkt->multiply(y);
  const Vector combined = shape.map([&](Index i) { return is_fixed(i) ? 0 : of_y.Ctv(i); }, zero);
  const Mask cancels = norm(shape, combined) <= kDependentRounding * kEps * norm(shape, y);
  const Mask is_all = norm(shape, difference(shape, probe, y)) <= vanished;
  return is_wanted & (has_vanished | (cancels & is_all));
}

struct Attempt {
  Vector solution;
  Mask is_found;
};

// A refined solution, and whether it is both accurate and free of null vectors.
DEVICE inline Attempt solve_if_regular(const Factor& factor, const Vector& rhs, Mask is_improving) {
  const Shape& shape = factor.kkt->shape;
  Vector solution = factor.substitute(rhs);
  const Pack size = norm(shape, solution);
  Pack first_step{}, step = size, ratio{};
  for (int round = 0; round < kLeastNormRounds && any(is_improving); ++round) {
    const Vector correction =
        factor.substitute(factor.residual([&](Index i) { return rhs[i]; }, solution));
    for (Index i : shape.all) solution[i] += is_improving ? correction[i] : 0;
    const Pack length = norm(shape, correction);
    ratio = is_improving ? (length > 0 ? length / step : 0) : ratio;
    step = is_improving ? length : step;
    if (round == 0) first_step = step;
    is_improving &= (step * ratio > kLeastNormTolerance * size) & (ratio < kRefinementProgress);
  }
  // Rounding can leave a null vector in a solution, which no residual shows.
  const auto added = [&](Index i) { return max(kStaticRegularisation - factor.diagonal[i], 0); };
  const Pack kept = norm(shape, factor.substitute(by_diagonal(shape, added, solution)));
  const Pack allowed = kLeastNormAccepted * size;
  const Mask is_accurate =
      (step * min(ratio, 1) <= allowed) & (kept - kNullVectorMargin * first_step <= allowed);
  return {std::move(solution), is_accurate & is_finite(size)};
}

// Projects the null space out of both the right-hand side and the solution.
DEVICE inline Vector solve_projected(const Factor& system, const Vector& rhs, Mask is_wanted) {
  const Shape& shape = system.kkt->shape;
  const auto shift = [](Index) { return splat(kSingularRegularisation); };
  const Factor shifted =
      factor(*system.kkt, shape.map([&](Index i) { return system.diagonal[i] + shift(i); }));

  const auto without_null_part = [&](const Vector& vector) {
    const Pack negligible = kLeastNormTolerance * norm(shape, vector);
    Vector null = vector;
    Mask goes_on = is_wanted;
    for (int round = 0; round < kLeastNormRounds && any(goes_on); ++round) {
      const Vector kept = shifted.refine(by_diagonal(shape, shift, null), goes_on).solution;
      const Pack change = norm(shape, difference(shape, kept, null));
      assign(goes_on, null, kept);
      goes_on &= min(norm(shape, kept), change / kProjectionGain) > negligible;
    }
    return difference(shape, vector, null);
  };

  Factor unshifted = shifted;
  unshifted.diagonal = system.diagonal;
  Vector solution = without_null_part(
      unshifted.refine(without_null_part(rhs), is_wanted, kLeastNormRounds).solution);
  const Mask has_overflowed = is_finite(norm(shape, rhs)) & ~is_finite(norm(shape, solution));
  assign(has_overflowed, solution, shape.filled(0));
  return solution;
}

// The smallest of the best solutions, or zero if finding it overflows.
DEVICE inline Vector solve_least_norm(const Factor& factor, const Vector& rhs, Mask is_wanted) {
  Attempt attempt = solve_if_regular(factor, rhs, is_wanted);
  const Mask is_singular = is_wanted & ~attempt.is_found;
  if (any(is_singular))
    assign(is_singular, attempt.solution, solve_projected(factor, rhs, is_singular));
  return std::move(attempt.solution);
}

}  // namespace
}  // namespace unrolled_qp
