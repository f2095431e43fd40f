// Exact steps on a warm start's active set. Follows engine/core/warm_start.py.
#pragma once

#include "loop.h"

namespace unrolled_qp {
namespace {

// Tries the start's active set, and corrects it while that helps. `start` becomes the point from
// which the primary solver goes on.
template <typename Test>
DEVICE void try_active_set(const Problem& problem, Test test, Iterate& start, Pack start_error,
                           Mask is_set, Progress& best, const Stopping& stopping) {
  const Shape& shape = problem.shape();
  const Mask has_multipliers =
      is_set | shape.all.has([&](Index i) { return problem.multiplier(start, i) != 0; });
  const Mask has_moved =
      shape.variables.has([&](Index i) { return start.x(i) != problem.bounds[i].clip(kZero); });
  const Mask is_warm = (has_multipliers | has_moved) & best.may_step(stopping.limit);
  if (!any(is_warm)) return;

  const Pack setback = has_multipliers ? splat(kWarmSetback) : 1;
  Progress tried{start, start_error, best.status, best.iterations};
  ActiveSet active = ActiveSet::of_start(problem, start, has_multipliers, is_set);
  Iterate at = start;
  Pack last_error = is_set ? kInfinity : start_error;
  Mask goes_on = is_warm;
  for (int step = 0; step < kWarmSteps && any(goes_on) && !stopping.deadline.has_passed(); ++step) {
    at = polish_step(problem, at, active, kWarmWeightDecays, goes_on);
    if (stopping.deadline.was_interrupted()) return;
    const Iterate admissible = problem.evaluate(problem.admissible(at));
    const Termination termination = test(admissible);
    // The last step is left to the primary solver, so that short solves in a row make progress.
    goes_on &= is_success(termination.status) | (tried.iterations + 1 < stopping.limit);
    tried.offer(goes_on & is_finite(termination.error), admissible, termination);
    tried.iterations += goes_on & 1;
    goes_on &= ~is_success(tried.status) & (termination.error < setback * last_error);
    last_error = termination.error;
    active = active.corrected(problem, at);
  }

  const Mask has_gained = is_success(tried.status) | (tried.error < start_error);
  tried.error = has_gained ? tried.error : best.error;
  best = tried;
  if (!any(best.may_step(stopping.limit))) return;
  // Multipliers that misled these steps would mislead the primary solver too.
  const Mask has_room = stopping.limit - best.iterations >= whole(kWarmSteps);
  const Mask forgets = problem.has_penalty ? kFalse : is_warm & ~has_gained & has_room;
  const Point bare{shape.map([&](Index i) { return start.x(i); }, zero), shape.filled(0)};
  assign(forgets, tried.point, bare);
  start = problem.evaluate(std::move(tried.point));
}

}  // namespace
}  // namespace unrolled_qp
