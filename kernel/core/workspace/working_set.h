// Which constraints are taken to be active, and what that asks of their values and multipliers.
#pragma once

#include "basis.h"
#include "posed_problem.h"

namespace unrolled_qp {
namespace {

// What a solve knows before it begins: nothing, a working set, or a nearby problem's solution.
enum class Guess { kNone, kSet, kPoint };

// Of a caller's start, whose other numbers become zero unless they are finite. See engine/start.h.
inline Guess kind_of(const Shape& shape, Point& start) {
  const bool is_set =
      std::isnan(shape.entries(start.xv)[0]) && std::isfinite(shape.entries(start.z_box)[0]);
  for (Vector* vector : {&start.xv, &start.z_box}) {
    for (Index i : shape.all) (*vector)[i] = is_finite((*vector)[i]) ? (*vector)[i] : 0;
  }
  return is_set ? Guess::kSet : Guess::kPoint;
}

// Each variable and row stands on one step of a staircase, which is the graph of its multiplier
// against its value. The upper half is this, and the lower one mirrors it:
//
//     step   name       given                    found, and its limits
//     0      inactive   multiplier = 0           lower <= value <= upper
//     1      active     value = upper            0 <= multiplier <= penalty
//     2      violated   multiplier = penalty     upper <= value
//
// An equality has no step 0, and its steps 1 and -1 are one.
struct WorkingSet {
  Vector steps;

  // The bounds at zero against which the linear cost presses.
  static WorkingSet cold(const PosedProblem& problem) {
    const auto side = [&](Index i) {
      const Pack downhill = -sign(problem.q[i]);
      return problem.bounds[i].at(downhill) == 0 ? downhill : 0;
    };
    return {problem.shape.map(side, zero)};
  }

  static WorkingSet of_signs(const PosedProblem& problem, const Point& start) {
    return {problem.shape.map([&](Index i) {
      const Pack own = problem.scaled.multiplier(start, i);
      return abs(own) >= kSaturated * problem.penalty(i) ? 2 * sign(own) : sign(own);
    })};
  }

  // From a point of this problem or a similar one.
  static WorkingSet guess(const PosedProblem& problem, const Iterate& at) {
    return {problem.shape.map([&](Index i) {
      const Pack t = problem.value(at, i), own = problem.scaled.multiplier(at, i);
      const auto [lower, upper] = problem.bounds[i];
      const Pack side = own != 0 ? sign(own) : abs(upper - t) < abs(t - lower) ? splat(1) : -1;
      const Pack beyond = (side > 0 ? t - upper : lower - t) / problem.unit(i);
      const Pack size = abs(own) / problem.multiplier_unit(i);
      const Mask is_active = size + kActiveDistance > min(abs(beyond), kActiveMultiplier);
      const Mask is_violated =
          is_active & (abs(own) >= kSaturated * problem.penalty(i)) & (beyond > 0);
      return is_violated ? 2 * side : is_active ? side : 0;
    })};
  }

  // Leaves the steps that the problem does not have, and makes equalities active.
  void conform(const PosedProblem& problem) {
    for (Index i : problem.shape.all) {
      const Range& bounds = problem.bounds[i];
      const Pack step = problem.penalty(i) < kFar ? steps[i] : sign(steps[i]);
      steps[i] = abs(bounds.at(step)) == kFar ? 0 : (step == 0) & bounds.is_fixed() ? 1 : step;
    }
  }

  Mask is_active(Index i) const { return abs(steps[i]) == 1; }

  Pack given(const PosedProblem& problem, Index i) const {
    return is_active(i) ? problem.bounds[i].at(steps[i]) : steps[i] / 2 * problem.penalty(i);
  }

  Range limits(const PosedProblem& problem, Index i) const {
    const Range& bounds = problem.bounds[i];
    const Pack step = steps[i], penalty = problem.penalty(i);
    const Pack least_multiplier = (step < 0) | bounds.is_fixed() ? -penalty : 0;
    const Pack most_multiplier = (step > 0) | bounds.is_fixed() ? penalty : 0;
    const Pack least_value = step == 0 ? bounds.lower : step > 0 ? bounds.upper : -kFar;
    const Pack most_value = step == 0 ? bounds.upper : step < 0 ? bounds.lower : kFar;
    return {is_active(i) ? least_multiplier : least_value,
            is_active(i) ? most_multiplier : most_value};
  }

  // `direction` is 1 where the found number meets its upper limit, and -1 at its lower one.
  void climb(const PosedProblem& problem, Index i, Pack direction) {
    const Mask leaves_equality = (direction != 0) & is_active(i) & problem.bounds[i].is_fixed();
    steps[i] = leaves_equality ? 2 * direction : steps[i] + direction;
  }
};

}  // namespace
}  // namespace unrolled_qp
