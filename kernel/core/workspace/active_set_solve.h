// One solve by the active-set method, from what the last one left.
//
// A Newton step solves the problem with the working set's given numbers. If the found ones are
// within their limits, that is the solution. If not, a path leads there, one exchange at a time.
// Each Newton step starts from the true residuals, so it also removes the rounding and the
// regularisation of all earlier ones. It counts as one step, and so does a path, which costs at
// most a few factorisations.
#pragma once

#include "../deadline.h"
#include "path.h"
#include "pause.h"

namespace unrolled_qp {
namespace {

// What one solve leaves for the next.
struct ActiveSetState {
  WorkingSet set;
  Iterate at;  // in the caller's units
  Pause block_steps;
};

class ActiveSetSolve {
 public:
  ActiveSetSolve(const PosedProblem& problem, const Basis& basis, Tableau& tableau,
                 ActiveSetState& state, const Deadline& deadline, Index max_steps, double max_work)
      : problem_(problem),
        shape_(problem.shape),
        basis_(basis),
        tableau_(tableau),
        set_(state.set),
        at_(state.at),
        block_steps_(state.block_steps),
        deadline_(deadline),
        max_steps_(max_steps),
        max_work_(max_work),
        crossing_(max(kCrossingShare * max(problem.tolerance.eps_abs, problem.tolerance.eps_rel),
                      kLeastCrossing)[0]) {}

  // Whether it has found a point that passes the test.
  bool run(bool may_pass_already, bool is_dual) {
    tableau_.begin_solve();
    set_.conform(problem_);
    found_ = shape_.map([&](Index i) {
      return set_.is_active(i) ? problem_.scaled.multiplier(at_, i) : problem_.value(at_, i);
    });
    if (may_pass_already && (settle(), passes())) return true;
    for (int failures = 0; failures < kMostFailedTests && steps < max_steps_ && may_go_on();) {
      Path path(problem_, set_, crossing_, is_dual);
      if (!take_newton_step(path)) return false;
      const Index crossed = count_where(shape_, [&](Index i) { return path.crossed(i) != 0; });
      if (takes_back_block_step(crossed)) continue;
      if (crossed == 0) {
        found_ = path.end();
      } else if (takes_block_step(path, crossed) || !follow(path)) {
        continue;
      }
      if (settle(), passes()) return true;
      if (is_diverging_) return false;  // no more steps would make the problem feasible
      if (failures > 0 && passes_with_cancellation()) return true;
      crossing_ = std::max(crossing_ * kCrossingDecay, kLeastCrossing);
      if (++failures >= kPatientTests) tableau_.regularise_less();
    }
    return false;
  }

  // For a solve that was cut short: the point where it stopped, unless that is of no use.
  bool settle_if_finite() {
    settle(), passes();
    return !any(status == whole(kNumericalError));
  }

  Index steps = 0;
  Iterate scaled;  // the last point that was settled
  Integer status{};

 private:
  // Makes the found numbers the point, within their limits.
  void settle() {
    const auto within_limits = [&](Index i) { return set_.limits(problem_, i).clip(found_[i]); };
    move_to(within_limits);
    for (Index i : shape_.variables) {
      const Pack z = set_.limits(problem_, i).clip(problem_.stationary_multiplier(at_, i));
      at_.z_box[i] = set_.is_active(i) ? z : 0;
    }
    scaled = problem_.in_scaled_units(at_);
  }

  bool may_go_on() const { return tableau_.work < max_work_ && !deadline_.has_passed(); }

  bool passes() {
    const Termination found = check_termination(problem_.scaled, scaled, problem_.tolerance);
    status = found.status, is_diverging_ = any(found.is_diverging);
    return any(is_success(status));
  }

  // The fallback's form of the test, which costs several products.
  bool passes_with_cancellation() {
    status = check_with_cancellation(problem_.with_matrices(), scaled, problem_.tolerance).status;
    return any(is_success(status));
  }

  // The point with these found numbers, of which it reads those of the unknowns.
  template <typename Found>
  void move_to(Found found) {
    Mask has_moved = kFalse;
    for (Index i : shape_.all) {
      const Mask is_found = shape_.is_row(i) ? set_.is_active(i) : ~set_.is_active(i);
      const Pack next = is_found ? found(i) : set_.given(problem_, i);
      has_moved |= next != at_.xv[i];
      at_.xv[i] = next;
    }
    if (!any(has_moved)) return;
    static_cast<Products&>(at_) = basis_.multiply(at_.xv);
    tableau_.work += tableau_.basis().product_work;
  }

  bool take_newton_step(Path& path) {
    const auto is_active = [&](Index i) { return set_.is_active(i); };
    if (!tableau_.move_to(shape_.map(is_active), problem_.stiffness)) return false;
    Vector change = shape_.map([&](Index i) { return change_of_given(i); });
    tableau_.solve(change);
    move_to([&](Index i) { return at_.xv[i] + change[i]; });
    path.aim_at(shape_.map([&](Index i) {
      return is_active(i) ? problem_.stationary_multiplier(at_, i) : problem_.value(at_, i);
    }));
    ++steps;
    return true;
  }

  // Whether it gets to the end. If not, the next Newton step starts where it stopped.
  bool follow(Path& path) {
    steps += steps < max_steps_;  // a loop that allows a single step must still get somewhere
    path.start_near(found_);
    bool is_blocked;
    while ((is_blocked = path.meets_limit()) && !tableau_.is_worn() && may_go_on())
      path.bend(tableau_);
    found_ = path.position();
    if (is_blocked) move_to([&](Index i) { return found_[i]; });
    return !is_blocked;
  }

  // Changing all crossed limits at once is the primal-dual active-set method of Hintermüller, Ito
  // and Kunisch. It costs a new factor, and may cycle or make too many constraints active.
  bool takes_block_step(const Path& path, Index crossed) {
    if (!may_take_block_steps_ || steps + 1 >= max_steps_) return false;
    may_take_block_steps_ = false;
    const Basis& basis = tableau_.basis();
    const double block_work = basis.factor_work + basis.product_work + tableau_.exchange_work();
    if (crossed < basis.least_block || crossed * tableau_.exchange_work() < block_work)
      return false;
    const Index now = count_where(shape_, [&](Index i) { return set_.is_active(i); });
    const Index then =
        count_where(shape_, [&](Index i) { return set_.is_active(i) ^ (path.crossed(i) != 0); });
    if (then > std::max(now, shape_.n) || (steps == 1 && !block_steps_.is_over())) return false;

    before_block_ = {set_, found_, crossed};
    for (Index i : shape_.all) {
      const Pack direction = path.crossed(i);
      found_[i] = direction != 0 ? set_.given(problem_, i) : path.end()[i];
      set_.climb(problem_, i, direction);
    }
    return may_take_block_steps_ = true;
  }

  // If the Newton step that followed one shows that it did not help.
  bool takes_back_block_step(Index crossed) {
    if (before_block_.crossed == 0) return false;
    const Index before = std::exchange(before_block_.crossed, 0);
    const bool has_helped = crossed <= kBlockProgress * before && !is_singular();
    if (steps == 2) block_steps_.note(has_helped);
    if (has_helped) return false;
    may_take_block_steps_ = false;
    set_ = std::move(before_block_.set), found_ = std::move(before_block_.found);
    move_to([&](Index i) { return found_[i]; });
    return true;
  }

  // Whether the last Newton step missed the given numbers, so that only regularisation ended it.
  bool is_singular() const {
    return any(shape_.all.has([&](Index i) {
      const Pack unit = set_.is_active(i) ? problem_.unit(i) : problem_.multiplier_unit(i);
      return abs(change_of_given(i)) > kSingularResidual * unit;
    }));
  }

  Pack change_of_given(Index i) const {
    return set_.given(problem_, i) -
           (set_.is_active(i) ? problem_.value(at_, i) : problem_.stationary_multiplier(at_, i));
  }

  const PosedProblem& problem_;
  const Shape shape_;
  const Basis& basis_;
  Tableau& tableau_;
  WorkingSet& set_;
  Iterate& at_;
  Pause& block_steps_;
  const Deadline& deadline_;
  const Index max_steps_;
  const double max_work_;
  Scalar crossing_;
  Vector found_;  // where the next path starts

  struct {
    WorkingSet set;
    Vector found;
    Index crossed = 0;
  } before_block_;
  bool may_take_block_steps_ = true, is_diverging_ = false;
};

}  // namespace
}  // namespace unrolled_qp
