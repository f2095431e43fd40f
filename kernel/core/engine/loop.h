// Stepping until the test passes, the method stalls, or the steps or the time run out. Follows
// engine/core/loop.py.
#pragma once

#include "../methods/active_set.h"
#include "../status/termination.h"

namespace unrolled_qp {
namespace {

// The best point so far and its error, the last step's status, and the steps taken.
struct Progress {
  Point point;
  Pack error;
  Integer status, iterations;

  // Keeps the better point. One that passes the test beats any that does not.
  DEVICE_CALL void offer(Mask is_offered, const Point& other, const Termination& termination) {
    const Mask passes = is_success(termination.status), passed = is_success(status);
    const Mask is_better = is_offered & (passes == passed ? termination.error < error : passes);
    if (any(is_better)) assign(is_better, point, other);
    error = is_better ? termination.error : error;
    status = ~is_offered | (passed & ~is_better) ? status : termination.status;
  }

  DEVICE Mask may_step(Integer limit) const {
    return (status == whole(kMaxIter)) & (iterations < limit);
  }
};

struct Stopping {
  Integer limit;
  Integer patience;    // the steps without progress
  Mask ends_at_limit;  // so that the last iterate is the answer
  Mask may_give_up;    // when the iterates diverge
  const Deadline& deadline;
  bool ends_at_deadline;  // likewise with the last iterate
  Pack close_error{};     // a method that lingers below it leaves the rest to polishing
};

// Steps until there is a status, or `stopping` says so.
template <typename Method, typename Test>
DEVICE void take_steps(Method&& method, Test test, Progress& best, const Stopping& stopping) {
  Pack records[kResiduals] = {splat(kInfinity), splat(kInfinity), splat(kInfinity)};
  Integer idle_steps{}, close_steps{};
  bool is_late = stopping.deadline.has_passed();
  const auto may_go_on = [&] {
    return best.may_step(stopping.limit) & (idle_steps < stopping.patience) &
           (close_steps < whole(kCloseSteps));
  };
  for (Mask is_running = kTrue; !is_late && any(is_running &= may_go_on());) {
    method.step(is_running);
    is_late = stopping.deadline.has_passed();
    if (stopping.deadline.was_interrupted()) return;
    Termination termination = test(method.iterate());
    Mask has_progressed = kFalse, is_quick = kFalse;
    for (int k = 0; k < kResiduals; ++k) {
      const Mask is_record = termination.residuals[k] < kProgress * records[k];
      is_quick |= termination.residuals[k] < kQuickProgress * records[k];
      records[k] = is_record ? termination.residuals[k] : records[k];
      has_progressed |= is_record;
    }
    const Mask is_diverging = stopping.may_give_up & termination.is_diverging;
    idle_steps = is_diverging ? idle_steps + kDivergingStep : ~has_progressed & (idle_steps + 1);
    close_steps += (termination.error < stopping.close_error) & ~is_quick & 1;

    const Mask is_open = termination.status == whole(kMaxIter);
    const Mask is_hopeless =
        method.sees_no_solution() | (is_diverging & (idle_steps >= stopping.patience));
    const Mask gives_up = is_open & stopping.may_give_up & is_hopeless;
    const Mask is_at_limit = stopping.ends_at_limit & (best.iterations + 1 == stopping.limit);
    const Mask is_last = is_open & (is_late && stopping.ends_at_deadline ? kTrue : is_at_limit);
    termination.status = gives_up ? whole(kNumericalError) : termination.status;
    best.error = is_running & (gives_up | is_last) ? kInfinity : best.error;
    best.offer(is_running, method.iterate(), termination);
    best.iterations += is_running & 1;
  }
}

// Takes Newton steps on the active set until one gains digits. It never does harm.
template <typename Test>
DEVICE void polish(const Problem& problem, Test test, Progress& best, Mask goes_on,
                   const Deadline& deadline) {
  if (!any(goes_on)) return;
  const Pack enough = kPolishingRounding * kEps + best.error / kPolishingGain;
  // A polished point wins a tie, since it lies exactly on its active constraints.
  best.error = max(best.error, kPolishingRounding * kEps);
  Iterate at = problem.evaluate(best.point);
  for (int number = 0; number < kPolishingSteps && any(goes_on) && !deadline.has_passed();
       ++number) {
    at = polish_step(problem, at, ActiveSet::guess(problem, at), number, goes_on);
    const Iterate admissible = problem.evaluate(problem.admissible(at));
    const Termination termination = test(admissible);
    best.offer(goes_on, admissible, termination);
    goes_on &= (termination.status == whole(kMaxIter)) | (termination.error > enough);
  }
}

}  // namespace
}  // namespace unrolled_qp
