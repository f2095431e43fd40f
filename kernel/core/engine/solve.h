// A whole solve of one group. Follows engine/core/execution.py.
#pragma once

#include "../derivative/linearisation.h"
#include "../methods/flexqp.h"
#include "../methods/interior_point.h"
#include "../status/diagnosis.h"
#include "start.h"
#include "warm_start.h"

namespace unrolled_qp {
namespace {

// All that follows from P and C alone. In control, one group's serves all the others.
struct Checked {
  GivenMatrices given;
  GivenMatrices::Checks checks;
  Equilibration equilibration;

  DEVICE Checked(const Structure& structure, const Group& group, const DataArrays& data)
      : given(structure, group, data),
        checks(given.check(structure)),
        equilibration(equilibrate_matrices(given.kkt)) {}
};

class Solve {
 public:
  DEVICE Solve(const SolveCall& call, const Deadline& deadline, const Group& group,
               const Checked& matrices)
      : call_(call),
        deadline_(deadline),
        in_(call.in),
        group_(group),
        shape_(matrices.given.kkt.shape),
        given_(shape_, group, in_.data),
        is_valid_(matrices.given.is_valid(call.structure, matrices.checks, given_)),
        scaling_(choose_scaling(matrices.given.kkt, matrices.equilibration, given_)),
        problem_(scaled(matrices.given.kkt, given_, in_.data, scaling_)),
        tolerance_(Tolerance::of(problem_, scaling_, matrices.equilibration,
                                 group.number(in_.eps_abs), group.number(in_.eps_rel))),
        max_iter_(group.integer(in_.max_iter)) {}

  // `watch(steps, error)` sees each of FlexQP's iterates.
  template <typename Watch>
  DEVICE Progress run_primary(Watch watch) const {
    const auto test = [&](const Iterate& at) {
      return check_termination(problem_, at, tolerance_);
    };
    Iterate first = read_start(problem_, scaling_, group_, in_.start);
    const Termination termination = test(first);
    const Integer earlier_steps = group_.integer(in_.iterations);
    // Any iterate is a better answer than a start that is no iterate itself.
    const Mask counts = is_success(termination.status) | (earlier_steps > 0);
    Progress best{first, counts & is_finite(termination.error) ? termination.error : kInfinity,
                  is_valid_ ? termination.status : whole(kInvalid), earlier_steps};
    const Integer budget = group_.integer(in_.budget);
    const Stopping stopping{budget < max_iter_ ? budget : max_iter_,
                            group_.integer(in_.patience),
                            max_iter_ <= budget,
                            kTrue,
                            deadline_,
                            true,
                            group_.flag(in_.falls_back) ? tolerance_.close_error(shape_) : 0};
    if (!call_.has_primary) return best;
    if (in_.start.x) {
      const Mask is_set = is_only_active_set(group_, in_.start);
      try_active_set(problem_, test, first, termination.error, is_set, best, stopping);
    }
    if (!any(best.may_step(stopping.limit))) return best;

    const auto watched_test = [&](const Iterate& at) {
      const Termination found = test(at);
      watch(best.iterations, found.error);
      return found;
    };
    const Columns& columns = call_.structure.for_primary;
    if (problem_.has_penalty) {
      take_steps(FlexQP<true>(problem_, std::move(first), columns, group_, in_.weights),
                 watched_test, best, stopping);
    } else {
      take_steps(FlexQP<false>(problem_, std::move(first), columns, group_, in_.weights),
                 watched_test, best, stopping);
    }
    return best;
  }

  DEVICE Mask is_open(const Progress& best) const {
    return call_.has_fallback ? is_undecided(best.status) & (best.iterations < max_iter_) : kFalse;
  }

  // Runs the fallback on the `wanted` problems, and writes all results.
  DEVICE void finish(Progress best, Mask wanted) const {
    const Integer primary_steps = best.iterations;
    const SolveOutputs& out = call_.out;
    const Report report{out, group_, problem_, scaling_};
    if (any(wanted)) {
      write_point(shape_, problem_.inequalities, group_, out.certificate,
                  run_fallback(best, wanted));
    } else {
      report.write_no_certificate();
    }
    report.write_outcome(best.status, best.iterations,
                         group_.flag(in_.falls_back) & (best.iterations > primary_steps));
    const Iterate at = problem_.evaluate(std::move(best.point));
    report.write_iterate(at, given_.offset, is_valid_);
    report.write_scaling();
    if (out.reliable_gradient)
      group_.write_number<bool>(out.reliable_gradient,
                                has_reliable_gradient(at, is_success(best.status)));
  }

 private:
  DEVICE Point run_fallback(Progress& best, Mask wanted) const {
    const auto solve = [&](const Problem& problem, auto test, Progress& result, Stopping stopping) {
      const auto run_with = [&](auto&& method) { take_steps(method, test, result, stopping); };
      if (call_.primary_is_fallback) {
        run_with(FlexQP<true>(problem, problem.evaluate(result.point), problem.kkt.tables->factor,
                              group_, in_.weights));
      } else if (any(shape_.rows.has([&](Index i) { return problem.penalty[i] < kFar; }))) {
        run_with(InteriorPoint<4>(problem));
      } else {
        run_with(InteriorPoint<2>(problem));
      }
    };
    return Diagnosis(problem_, scaling_, tolerance_, deadline_, best)
        .determine_status(wanted, max_iter_, group_.integer(in_.fallback_patience), solve);
  }

  DEVICE Mask has_reliable_gradient(const Iterate& at, Mask is_solved) const {
    if (!any(is_solved)) return kFalse;
    Vector probe = shape_.blank();
    const Scalar* random = group_.values<Scalar>(in_.probe);
    each_entry(shape_.n + shape_.m,
               [&](Index j) { shape_.entries(probe)[j] = random[j] - Entry{}; });
    return Linearisation(problem_, at).is_reliable(std::move(probe), is_solved);
  }

  const SolveCall& call_;
  const Deadline& deadline_;
  const SolveInputs& in_;
  const Group& group_;
  const Shape shape_;
  const GivenVectors given_;
  const Mask is_valid_;
  const Scaling scaling_;
  const Problem problem_;
  const Tolerance tolerance_;
  const Integer max_iter_;
};

}  // namespace
}  // namespace unrolled_qp
