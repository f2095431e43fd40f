// Whether the gradient at a solution is reliable, from the factor that the solution was found with.
// Only a doubtful case needs a new factor, and the test of derivative/linearisation.h.
#pragma once

#include "../derivative/linearisation.h"
#include "posed_problem.h"
#include "tableau.h"

namespace unrolled_qp {
namespace {

// An estimate, by the power method, of the norm of the working set's inverse KKT matrix in the
// given units. If that matrix is singular, it ends near the inverse of the regularisation.
template <typename Unit, typename MultiplierUnit>
Scalar gain_of(Tableau& tableau, const Shape& shape, const Vector& random, Unit unit,
               MultiplierUnit multiplier_unit) {
  const auto if_unknown = [&](Index i, Pack value) -> Pack {
    return is_unknown(shape, tableau.is_active(), i) ? value : 0;
  };
  Vector probe = shape.map([&](Index i) { return if_unknown(i, random[i]); });
  const auto step = [&] {
    const Scalar before = norm(shape, probe)[0];
    for (Index i : shape.all) probe[i] *= shape.is_row(i) ? unit(i) : multiplier_unit(i);
    tableau.solve(probe);
    for (Index i : shape.all)
      probe[i] =
          if_unknown(i, probe[i] * reciprocal(shape.is_row(i) ? multiplier_unit(i) : unit(i)));
    return before > 0 ? norm(shape, probe)[0] / before : 0;
  };
  const Scalar about = std::sqrt(Scalar(shape.n + shape.m)) * step();
  return about <= kSmallGain ? about : step();
}

// `gain()` is that of the solution's working set. `at` is in equilibrated units.
template <typename Gain>
bool has_reliable_gradient(const PosedProblem& problem, const Iterate& at, const Vector& probe,
                           Gain gain) {
  const Problem& scaled = problem.scaled;
  const ActiveSet active = ActiveSet::guess(scaled, at, splat(kWeaklyActive));
  if (!any(active.is_strict(scaled, at, splat(kWeaklyActive)))) return false;

  if (const Scalar norm_of_inverse = gain(); norm_of_inverse <= kRegularGain) {
    const Pack residual = problem.shape.all.sum([&](Index i) {
      const Pack of_row = active.side[i] != 0 ? scaled.bounds[i].at(active.side[i]) - at.Cx(i) : 0;
      return abs(problem.shape.is_row(i) ? of_row : scaled.dual_residual(at, i));
    });
    // Newton's step is at most so long, and may move each slack and multiplier by as much.
    const Pack margin = kWeaklyActive + kMarginRounding * kEps * (1 + norm(problem.shape, at.xv)) +
                        norm_of_inverse * residual;
    if (any(active.is_strict(scaled, at, margin))) return true;
  }
  return any(Linearisation(problem.with_matrices(), at).is_reliable(probe, kTrue));
}

}  // namespace
}  // namespace unrolled_qp
