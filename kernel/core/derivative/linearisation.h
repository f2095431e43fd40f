// The active set and the system on which a solution is differentiated.
// Follows engine/derivative/exact.py.
#pragma once

#include "../kkt/least_norm.h"
#include "../methods/active_set.h"

namespace unrolled_qp {
namespace {

// How far a Newton step on a guessed active set went.
struct Trial {
  Pack step;    // relative to the point
  Pack margin;  // within which a multiplier at its end cannot be told from its slack

  DEVICE_CALL Trial(const Shape& shape, const Point& start, const Point& end) {
    const Pack length = norm(shape, difference(shape, end.xv, start.xv));
    const Pack size = sqrt(1 + shape.all.sum([&](Index i) { return start.xv[i] * start.xv[i]; }));
    step = length / size;
    margin = kWeaklyActive + kMarginRounding * kEps * size + kMarginStepShare * length;
  }
};

// It starts with one Newton step from the point `near` the solution.
class Linearisation {
 public:
  DEVICE Linearisation(const Problem& problem, const Iterate& near)
      : active(ActiveSet::guess(problem, near, splat(kWeaklyActive))),
        system(factor(problem.kkt, active.diagonal(problem.shape(), kZero))),
        at(active.newton_step(problem, near,
                              [&](Vector rhs) { return system.substitute(std::move(rhs)); })),
        problem_(problem),
        near_(near),
        trial_(problem.shape(), near, at) {}

  // Whether that step confirms the active set beyond doubt, and its system is regular.
  DEVICE Mask is_reliable(Vector probe, Mask is_solved) const {
    const auto is_fixed = [&](Index i) { return problem_.bounds[i].is_fixed(); };
    return is_regular(system, is_fixed, std::move(probe),
                      is_solved & active.is_strict(problem_, at, trial_.margin));
  }

  // Polishes on until the active set stays, so that it does not matter which solver came near.
  DEVICE void converge(Mask is_solved) {
    Mask has_converged;
    ActiveSet latest = review(active, trial_, has_converged);
    if (!any(is_solved & ~has_converged)) return keep_sides_of(latest);

    for (int corrections = 0;
         corrections < kActiveSetCorrections && any(is_solved & ~has_converged); ++corrections) {
      const Mask is_open = is_solved & ~has_converged;
      const Iterate polished = polish_step(problem_, at, latest, 0, is_open);
      const Trial trial(problem_.shape(), at, polished);
      Point point = at;
      assign(is_open, point, polished);
      at = problem_.evaluate(std::move(point));
      Mask stays;
      assign(is_open, latest, review(latest, trial, stays));
      has_converged |= is_open & stays;
    }
    assign(has_converged, active, latest);
    assign(~has_converged, at, near_);
    at = problem_.evaluate(at);
    system = factor(problem_.kkt, active.diagonal(problem_.shape(), kZero));
  }

  ActiveSet active;
  Factor system;
  Iterate at;

 private:
  // The active set at the end of a trial, and whether it `stays` the one that was used.
  DEVICE_CALL ActiveSet review(const ActiveSet& used, const Trial& trial, Mask& stays) const {
    const Mask is_short = trial.step <= kShortNewtonStep;
    ActiveSet next = ActiveSet::guess(problem_, at, is_short ? trial.margin : kWeaklyActive);
    stays = is_short & used.equals(next, problem_);
    return next;
  }

  // An equal active set may still name the other side of an equality.
  DEVICE void keep_sides_of(ActiveSet& equal) { active = std::move(equal); }

  const Problem& problem_;
  const Iterate& near_;
  const Trial trial_;
};

}  // namespace
}  // namespace unrolled_qp
