// Stepping until the test passes, the method stalls or the steps run out. Follows engine/loop.py.
#pragma once

#include "active_set.h"
#include "termination.h"

namespace unrolled_qp {
namespace {

// The best point so far and its error, the last step's status, and the steps taken.
struct Progress {
  Point point;
  Pack error;
  Integer status, iterations;

  // Keeps the better point. One that passes the test beats any that does not.
  void offer(Mask is_offered, const Point& other, const Verdict& verdict) {
    const Mask passes = is_success(verdict.status), passed = is_success(status);
    const Mask is_better = is_offered & (passes == passed ? verdict.error < error : passes);
    if (any(is_better)) assign(is_better, point, other);
    error = is_better ? verdict.error : error;
    status = ~is_offered | (passed & ~is_better) ? status : verdict.status;
  }

  Mask may_step(Integer limit) const { return (status == whole(kMaxIter)) & (iterations < limit); }
};

// Steps until there is a status, `limit` is reached or `patience` steps made no progress.
template <typename Method, typename Test>
void take_steps(Method&& method, Test test, Progress& best, Integer limit, Integer patience) {
  constexpr Scalar kProgress = 0.7;
  Pack records[3] = {splat(kInfinity), splat(kInfinity), splat(kInfinity)};
  Integer idle_steps{};
  for (Mask is_running = kTrue;
       any(is_running &= best.may_step(limit) & (idle_steps < patience));) {
    method.step(is_running);
    const Verdict verdict = test(method.iterate());
    best.offer(is_running, method.iterate(), verdict);
    best.iterations += is_running & 1;
    idle_steps += 1;
    for (int k = 0; k < 3; ++k) {
      const Mask is_record = verdict.residuals[k] < kProgress * records[k];
      records[k] = is_record ? verdict.residuals[k] : records[k];
      idle_steps &= ~is_record;
    }
  }
}

// Takes Newton steps on the active set until one gains digits. It never does harm.
template <typename Test>
void polish(const Problem& problem, Test test, Progress& best, Mask goes_on) {
  if (!any(goes_on)) return;
  const Pack enough = 100 * kEps + best.error / 1000;
  Iterate at = problem.evaluate(best.point);
  for (int number = 0; number < 6 && any(goes_on); ++number) {
    at = polish_step(problem, at, ActiveSet::guess(problem, at), number, goes_on);
    const Iterate admissible = problem.evaluate(problem.admissible(at));
    const Verdict verdict = test(admissible);
    best.offer(goes_on, admissible, verdict);
    goes_on &= (verdict.status == whole(kMaxIter)) | (verdict.error > enough);
  }
}

}  // namespace
}  // namespace unrolled_qp
