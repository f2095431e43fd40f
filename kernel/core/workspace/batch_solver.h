// The active-set method on the problems of a batch, one after another.
//
// Problems with the same matrices start from a common factor, and share its columns. What is kept
// is what each would have computed itself, or follows from the first problem's matrices. So no
// answer depends on the threads, or on the other problems' vectors.
#pragma once

#include <optional>

#include "../engine/reporting.h"
#include "active_set_solve.h"
#include "kept_data.h"
#include "reliability.h"

namespace unrolled_qp {
namespace {

class BatchSolver {
 public:
  // It solves whichever problem `group` holds at the time.
  BatchSolver(const SolveCall& call, const Group& group, const ActiveSetPass& pass)
      : call_(call),
        pass_(pass),
        in_(call.in),
        group_(group),
        data_(call.structure, group, of_member(in_.data)),
        shape_(data_.kkt.shape),
        step_work_(step_work_of(call.structure)),
        probe_(shape_.blank()),
        usual_(shape_.blank()) {
    const KeptData::Flags varies{in_.data.P.count > 1, in_.data.G.count > 1, in_.data.A.count > 1};
    data_.anchor_at(in_.data, varies);
    group.read(in_.probe, shape_.entries(probe_));
    group.read<int32_t>(in_.usual_steps, shape_.entries(usual_));
  }

  // If it `reports`, it writes the results of a success.
  ActiveSetAttempt solve(const Deadline& deadline, bool reports) {
    if (!load()) return {};
    const PosedProblem problem(data_.kkt, data_.equilibration, data_.vectors, data_.arrays,
                               group_.number(in_.eps_abs)[0], group_.number(in_.eps_rel)[0]);
    Tableau& tableau = *tableau_;
    const bool has_guess = in_.usual_steps || pass_.start == ActiveSetPass::kNearSolution;
    if (common_ && has_regular_common_basis(problem)) {
      tableau.start_at(*common_);
    } else if (has_guess || data_.is_dense) {
      tableau.forget();
    } else {
      return {};
    }

    ActiveSetState state;
    const Guess guess = read_start(problem, state);
    ActiveSetSolve method(problem, *data_.basis, tableau, state, deadline, kMostBatchSteps,
                          pass_.most_work * step_work_);
    const bool is_solved = method.run(guess == Guess::kPoint, /*is_dual=*/guess == Guess::kNone);
    if (is_solved && reports) report(problem, method);
    const double work = tableau.work + kBatchOverhead * (shape_.n + shape_.m) + load_work_;
    return {is_solved, int32_t(method.steps), float(work)};
  }

 private:
  DataArrays of_member(DataArrays arrays) const {
    arrays.each(Sizes{}, false, [&](Array& array, const Expected&) {
      if (array) array = single(group_.values<Scalar>(array), array.length);
    });
    return arrays;
  }

  bool load() {
    DataArrays arrays = of_member(in_.data);
    load_work_ = 0;
    for (auto matrix : {&DataArrays::P, &DataArrays::G, &DataArrays::A}) {
      const Array& given = in_.data.*matrix;
      if (given.count > 1) load_work_ += kLoadWork * given.length;
      if (given.count == 1 && tableau_) arrays.*matrix = {};
    }
    if (!data_.update(arrays).is_valid) return false;
    if (tableau_) return true;
    tableau_.emplace(shape_, *data_.basis, kMostExchanges);
    if (pass_.shares_factor(call_)) common_.emplace(shape_, data_.basis->twin());
    return true;
  }

  Guess read_start(const PosedProblem& problem, ActiveSetState& state) const {
    Guess guess = in_.usual_steps ? Guess::kSet : Guess::kNone;
    if (in_.start.x) {
      Point point = read_point(shape_, call_.structure.inequalities, group_, in_.start);
      if ((guess = kind_of(shape_, point)) == Guess::kPoint) {
        state.at = {point, data_.basis->multiply(point.xv)};
        state.set = WorkingSet::guess(problem, state.at);
        return guess;
      }
      state.set = WorkingSet::of_signs(problem, point);
    } else {
      state.set = in_.usual_steps ? WorkingSet{usual_} : WorkingSet::cold(problem);
    }
    state.at = {Point::zero(shape_), {shape_.filled(0), shape_.filled(0)}};
    return guess;
  }

  // A learned start's usual set, or else the bounds that hold the variables without curvature.
  Buffer<Mask> common_set(const PosedProblem& problem) const {
    WorkingSet set = in_.usual_steps ? WorkingSet{usual_} : WorkingSet::cold(problem);
    if (!in_.usual_steps) {
      for (Index i : shape_.variables)
        set.steps[i] = data_.equilibration.sizes[i] == 0 ? set.steps[i] : 0;
    }
    set.conform(problem);
    return shape_.map([&](Index i) { return set.is_active(i); });
  }

  // Its units come from the matrices alone, so that no vector asks for a new factor.
  bool has_regular_common_basis(const PosedProblem& problem) {
    Buffer<Mask> set = common_set(problem);
    if (common_->holds(set)) return common_gain_ <= kRegularGain;
    const auto& [DE, sizes] = data_.equilibration;
    const Pack typical =
        rounded(mean(shape_.variables.sum([&](Index i) { return sizes[i]; }), shape_.n));
    const auto unit = [&, &DE = DE](Index i) {
      return shape_.is_row(i) ? reciprocal(DE[i]) : DE[i];
    };
    const auto multiplier_unit = [&](Index i) { return typical / unit(i); };
    common_stiffness_ = shape_.map([&](Index i) { return multiplier_unit(i) / unit(i); });
    common_gain_ = kInfinity;
    if (!common_->factor(std::move(set), common_stiffness_)) return false;
    tableau_->start_at(*common_);
    common_gain_ = gain_of(*tableau_, shape_, probe_, unit, multiplier_unit);
    return common_gain_ <= kRegularGain;
  }

  void report(const PosedProblem& problem, const ActiveSetSolve& method) {
    const Report report{call_.out, group_, problem.scaled, problem.scaling};
    report.write_iterate(method.scaled, data_.vectors.offset, kTrue);
    report.write_outcome(method.status, whole(method.steps), kFalse);
    report.write_no_certificate();
    report.write_scaling();
    if (!call_.out.reliable_gradient) return;
    const bool is_reliable = has_reliable_gradient(problem, method.scaled, probe_,
                                                   [&] { return gain(problem, method); });
    group_.write_number<bool>(call_.out.reliable_gradient, whole(is_reliable));
  }

  // A bound is enough if it is small. The common basis's own part depends on the units alone.
  Scalar gain(const PosedProblem& problem, const ActiveSetSolve& method) {
    if (method.steps == 0) return kInfinity;  // the tableau has not moved to the working set
    const auto unit = [&](Index i) { return problem.unit(i); };
    const auto multiplier_unit = [&](Index i) { return problem.multiplier_unit(i); };
    if (tableau_->is_on_common_basis()) {
      const Pack change = shape_.all.largest([&](Index i) {
        const Pack ratio = problem.stiffness[i] * reciprocal(common_stiffness_[i]);
        return shape_.exists(i) ? max(ratio, reciprocal(ratio)) : 1;
      });
      const Scalar bound = change[0] * common_gain_ + tableau_->growth(unit, multiplier_unit);
      if (bound <= kRegularGain) return bound;
    }
    return gain_of(*tableau_, shape_, probe_, unit, multiplier_unit);
  }

  const SolveCall& call_;
  const ActiveSetPass& pass_;
  const SolveInputs& in_;
  const Group& group_;
  KeptData data_;
  const Shape shape_;
  const double step_work_;
  double load_work_ = 0;
  Vector probe_, usual_;
  std::optional<Tableau> tableau_;  // from the first valid problem on
  std::optional<CommonBasis> common_;
  Vector common_stiffness_;
  Scalar common_gain_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
