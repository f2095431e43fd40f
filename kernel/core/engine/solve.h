// A whole solve of one group. Follows execution.py and reporting.py in engine/core.
#pragma once

#include <optional>

#include "../derivative/linearisation.h"
#include "../methods/flexqp.h"
#include "../methods/interior_point.h"
#include "../status/diagnosis.h"

namespace unrolled_qp {
namespace {

// All that follows from P and C alone. In control, one group's serves all the others.
struct Checked {
  GivenMatrices given;
  Mask is_valid;
  Equilibration equilibration;

  Checked(const Structure& structure, const Group& group, const DataArrays& data)
      : given(structure, group, data),
        is_valid(given.is_valid(structure)),
        equilibration(equilibrate_matrices(given.kkt)) {}
};

class Solve {
 public:
  Solve(const SolveCall& call, const Group& group, const Checked& matrices)
      : call_(call),
        in_(call.in),
        group_(group),
        shape_(matrices.given.kkt.shape),
        given_(shape_, group, in_.data),
        is_valid_(matrices.is_valid & given_.is_valid(shape_)),
        scaling_(choose_scaling(shape_, matrices.equilibration, given_)),
        problem_(scaled(matrices.given.kkt, given_, in_.data, scaling_)),
        tolerance_(
            Tolerance::of(shape_, scaling_, group.number(in_.eps_abs), group.number(in_.eps_rel))),
        max_iter_(group.integer(in_.max_iter)) {}

  void run() const {
    Progress best = run_primary();
    const Integer primary_steps = best.iterations;
    const Mask is_open = is_undecided(best.status) & (best.iterations < max_iter_);
    const SolveOutputs& out = call_.out;
    if (any(is_open)) {
      write_point(shape_, problem_.inequalities, group_, out.certificate,
                  run_fallback(best, is_open));
    } else {
      for (const Array* array :
           {&out.certificate.x, &out.certificate.z, &out.certificate.y, &out.certificate.z_box})
        group_.clear(*array);
    }
    group_.write_number<int32_t>(out.status, best.status);
    group_.write_number<int32_t>(out.iterations, best.iterations);
    group_.write_number<bool>(out.used_fallback,
                              group_.flag(in_.falls_back) & (best.iterations > primary_steps));
    report(problem_.evaluate(std::move(best.point)), is_success(best.status));
    report_scaling();
  }

 private:
  Iterate start() const {
    if (!in_.start.x && !problem_.has_bounds)
      return {Point::zero(shape_), {shape_.filled(0), shape_.filled(0)}};
    Point point =
        scaling_.apply(shape_, read_point(shape_, problem_.inequalities, group_, in_.start));
    // A warm start is only a hint, so one left by a failed solve does no harm.
    for (Vector* vector : {&point.xv, &point.z_box}) {
      for (Index i : shape_.all) (*vector)[i] = is_finite((*vector)[i]) ? (*vector)[i] : 0;
    }
    return problem_.evaluate(problem_.admissible(point));
  }

  Progress run_primary() const {
    const auto test = [&](const Iterate& at) {
      return check_termination(problem_, at, tolerance_);
    };
    Iterate first = start();
    const Termination termination = test(first);
    Progress best{first, termination.error == termination.error ? termination.error : kInfinity,
                  is_valid_ ? termination.status : whole(kInvalid), group_.integer(in_.iterations)};
    const Integer budget = group_.integer(in_.budget),
                  limit = budget < max_iter_ ? budget : max_iter_;
    if (!call_.has_primary || !any(best.may_step(limit))) return best;

    const Columns& columns = call_.structure.for_primary;
    const Integer patience = group_.integer(in_.patience);
    if (problem_.has_penalty) {
      take_steps(FlexQP<true>(problem_, std::move(first), columns, group_, in_.weights), test, best,
                 limit, patience);
    } else {
      take_steps(FlexQP<false>(problem_, std::move(first), columns, group_, in_.weights), test,
                 best, limit, patience);
    }
    return best;
  }

  Point run_fallback(Progress& best, Mask is_open) const {
    const auto solve = [&](const Problem& problem, auto test, Progress& result, Integer patience) {
      const auto run_with = [&](auto&& method) {
        take_steps(method, test, result, max_iter_, patience);
      };
      if (call_.primary_is_fallback) {
        run_with(FlexQP<true>(problem, problem.evaluate(result.point), problem.kkt.tables->factor,
                              group_, in_.weights));
      } else if (any(shape_.rows.has([&](Index i) { return problem.penalty[i] < kFar; }))) {
        run_with(InteriorPoint<4>(problem));
      } else {
        run_with(InteriorPoint<2>(problem));
      }
    };
    return Diagnosis(problem_, scaling_, tolerance_, best)
        .determine_status(is_open, max_iter_, group_.integer(in_.fallback_patience), solve);
  }

  void report(const Iterate& at, Mask is_solved) const {
    const SolveOutputs& out = call_.out;
    Point point = scaling_.undo(shape_, at);
    if (any(~is_valid_)) assign(~is_valid_, point, Point::zero(shape_));
    write_point(shape_, problem_.inequalities, group_, out.point, point);

    const Pack cost =
        shape_.variables.sum([&](Index i) { return at.x(i) * (at.Px(i) / 2 + problem_.q[i]); });
    const Pack violation = shape_.rows.sum(
        [&](Index i) { return abs(problem_.primal_residual(at, i)) * reciprocal(scaling_.DE[i]); });
    constexpr Scalar kNaN = std::numeric_limits<Scalar>::quiet_NaN();
    group_.write_number(out.objective, is_valid_ ? cost / scaling_.cost + given_.offset : kNaN);
    group_.write_number(out.violation, is_valid_ ? violation : kNaN);

    if (!out.reliable_gradient) return;
    Vector probe = shape_.blank();
    const Scalar* random = group_.values<Scalar>(in_.probe);
    for (Index j : Span{0, shape_.n + shape_.m}) shape_.entries(probe)[j] = random[j] - Entry{};
    group_.write_number<bool>(out.reliable_gradient,
                              Linearisation(problem_, at).is_reliable(std::move(probe), is_solved));
  }

  void report_scaling() const {
    const ScalingArrays& out = call_.out.scaling;
    group_.write(out.D, shape_.entries(scaling_.DE));
    group_.write(out.E, shape_.entries(scaling_.DE) + shape_.n);
    group_.write_number(out.cost, scaling_.cost);
    group_.write_number(out.shrinkage, scaling_.shrinkage);
    group_.write<bool>(out.is_void, shape_.entries(scaling_.is_void) + shape_.n);
  }

  const SolveCall& call_;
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
