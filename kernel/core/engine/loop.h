// Stepping until the test passes, the method stalls or the steps run out. Follows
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
  void offer(Mask is_offered, const Point& other, const Termination& termination) {
    const Mask passes = is_success(termination.status), passed = is_success(status);
    const Mask is_better = is_offered & (passes == passed ? termination.error < error : passes);
    if (any(is_better)) assign(is_better, point, other);
    error = is_better ? termination.error : error;
    status = ~is_offered | (passed & ~is_better) ? status : termination.status;
  }

  Mask may_step(Integer limit) const { return (status == whole(kMaxIter)) & (iterations < limit); }
};

// Steps until there is a status, `limit` is reached or `patience` steps made no progress.
template <typename Method, typename Test>
void take_steps(Method&& method, Test test, Progress& best, Integer limit, Integer patience) {
  Pack records[kResiduals] = {splat(kInfinity), splat(kInfinity), splat(kInfinity)};
  Integer idle_steps{};
  for (Mask is_running = kTrue;
       any(is_running &= best.may_step(limit) & (idle_steps < patience));) {
    method.step(is_running);
    const Termination termination = test(method.iterate());
    best.offer(is_running, method.iterate(), termination);
    best.iterations += is_running & 1;
    idle_steps += 1;
    for (int k = 0; k < kResiduals; ++k) {
      const Mask is_record = termination.residuals[k] < kProgress * records[k];
      records[k] = is_record ? termination.residuals[k] : records[k];
      idle_steps &= ~is_record;
    }
  }
}

// Takes Newton steps on the active set until one gains digits. It never does harm.
template <typename Test>
void polish(const Problem& problem, Test test, Progress& best, Mask goes_on) {
  if (!any(goes_on)) return;
  const Pack enough = kPolishingRounding * kEps + best.error / kPolishingGain;
  Iterate at = problem.evaluate(best.point);
  for (int number = 0; number < kPolishingSteps && any(goes_on); ++number) {
    at = polish_step(problem, at, ActiveSet::guess(problem, at), number, goes_on);
    const Iterate admissible = problem.evaluate(problem.admissible(at));
    const Termination termination = test(admissible);
    best.offer(goes_on, admissible, termination);
    goes_on &= (termination.status == whole(kMaxIter)) | (termination.error > enough);
  }
}

}  // namespace
}  // namespace unrolled_qp
