// The workspace. It tries the active-set method, and leaves the rest to the core's whole solve.
#pragma once

#include <optional>

#include "../engine/reporting.h"
#include "../memory_bound.h"
#include "../simd/denormals.h"
#include "active_set_solve.h"
#include "guide.h"
#include "kept_data.h"

namespace unrolled_qp {
namespace {

// Its caller provides the pool that it was made with.
class KeptSolver {
 public:
  using Settings = Workspace::Settings;

  KeptSolver(const Structure& structure, const WeightArrays& weights, const StartArrays& start,
             const DataArrays& data)
      : structure_(structure),
        group_(only_member_of(batch_)),
        data_(structure_, group_, data),
        shape_(data_.kkt.shape),
        is_valid_(data_.update(data).is_valid),
        weights_(weights),
        of_weights_(weights.hidden.length + 2 * weights.output.length + 1),
        step_work_(step_work_of(structure_)),
        tableau_(shape_, *data_.basis),
        guide_(start, data, shape_),
        answer_(Point::zero(shape_)) {
    float* next = of_weights_.data();
    weights_.each(Sizes{}, false, [&](Array& array, const Expected&) {
      if (!array) return;
      std::copy_n(static_cast<const float*>(array.data), array.length, next);
      array.data = std::exchange(next, next + array.length);
    });
  }

  bool is_valid() const { return is_valid_; }
  const DataArrays& data() const { return data_.arrays; }
  PointArrays start() const { return is_warm() ? arrays_of(answer_) : PointArrays{}; }

  bool update(const DataArrays& changes) {
    if (data_.holds_already(changes)) return true;
    const auto [is_valid, has_new_matrices] = data_.update(changes);
    if (has_new_matrices) tableau_.forget(), has_products_ = false;
    may_pass_already_ &= !is_valid;
    return is_valid;
  }

  void start_from(const PointArrays& start) {
    answer_ = read_point(shape_, structure_.inequalities, group_, start);
    guess_ = start.x ? kind_of(shape_, answer_) : Guess::kNone;
    may_pass_already_ = guess_ == Guess::kPoint;
    has_working_set_ = false;
    if (is_warm()) return;
    active_set_ = primary_ = state_.block_steps = Pause();
    whole_steps_ = kLeastWholeSteps;
  }

  void solve(const Settings& settings, const Deadline& deadline, const SolveOutputs& out) {
    const Deadline::Watch watch(deadline);
    const Index most_steps = steps_for_active_set(settings);
    Index steps = 0;
    if (most_steps > 0 && active_set_.is_over()) {
      const bool is_over = try_active_set(settings, deadline, out, most_steps, steps);
      if (deadline.was_interrupted()) tableau_.forget(), has_working_set_ = false;
      if (is_over) return;
    }
    solve_whole(settings, deadline, out, steps);
  }

 private:
  static Group only_member_of(const Batch& batch) {
    Group group(batch);
    group.take_next();
    return group;
  }

  bool is_warm() const { return guess_ != Guess::kNone; }
  double whole_work() const { return whole_steps_ * step_work_; }

  PointArrays arrays_of(const Point& point) const {
    const Scalar* xv = shape_.entries(point.xv);
    const Index n = shape_.n, g = structure_.inequalities;
    return {single(xv, n), single(xv + n, g), single(xv + n + g, shape_.m - g),
            single(shape_.entries(point.z_box), n)};
  }

  // A caller who allows only a few steps from nothing gets those of the solver.
  Index steps_for_active_set(const Settings& settings) const {
    if (settings.skips_active_set) return 0;
    const bool is_limited =
        settings.counts_active_set_steps && settings.max_iter <= settings.budget;
    const bool may_start_cold = settings.starts_cold_on_active_set && data_.is_dense && !is_limited;
    return is_warm() || guide_ || may_start_cold ? settings.max_iter : 0;
  }

  // It leaves the start in `state_`.
  Guess choose_start(const PosedProblem& problem) {
    if (!has_working_set_)
      static_cast<Point&>(state_.at) = guess_ == Guess::kPoint ? answer_ : Point::zero(shape_);
    if (!has_working_set_ || !has_products_)
      static_cast<Products&>(state_.at) = data_.basis->multiply(state_.at.xv);
    if (has_working_set_) {
      if (guide_ && !may_pass_already_) guide_.revise(state_.set, data_.arrays);
    } else if (guess_ == Guess::kPoint) {
      state_.set = WorkingSet::guess(problem, state_.at);
    } else if (guess_ == Guess::kSet) {
      state_.set = WorkingSet::of_signs(problem, answer_);
    } else {
      state_.set = guide_ ? guide_.cold(data_.arrays) : WorkingSet::cold(problem);
    }
    return guide_ && !is_warm() ? Guess::kSet : guess_;
  }

  // Whether it has written the results.
  bool try_active_set(const Settings& settings, const Deadline& deadline, const SolveOutputs& out,
                      Index most_steps, Index& steps) {
    const PosedProblem problem(data_.kkt, data_.equilibration, data_.vectors, data_.arrays,
                               settings.eps_abs, settings.eps_rel);
    const Guess guess = choose_start(problem);
    ActiveSetSolve method(problem, *data_.basis, tableau_, state_, deadline, most_steps,
                          kFarSlowerThanWhole * whole_work());
    const bool is_finished = method.run(may_pass_already_, /*is_dual=*/guess == Guess::kNone);
    steps = method.steps;
    const bool is_cut_short =
        !is_finished &&
        ((steps == most_steps && settings.counts_active_set_steps) || deadline.has_passed());
    has_working_set_ = has_products_ = is_finished || (is_cut_short && method.settle_if_finite());
    if (!is_cut_short)
      active_set_.note(is_finished && tableau_.work <= kSlowerThanWhole * whole_work());
    if (!has_working_set_) return tableau_.forget(), false;

    if (guide_) guide_.learn(problem, state_.set, tableau_.work);

    // The next solve goes on from here, also if this one was cut short.
    answer_ = state_.at;
    guess_ = Guess::kPoint;
    may_pass_already_ = any(is_success(method.status));
    const Integer limit = whole(deadline.has_passed() ? kTimeLimit : kMaxIter);

    const Report report{out, group_, problem.scaled, problem.scaling};
    report.write_iterate(method.scaled, data_.vectors.offset, kTrue);
    report.write_outcome(may_pass_already_ ? method.status : limit, whole(steps), kFalse);
    report.write_no_certificate();
    return true;
  }

  void solve_whole(const Settings& settings, const Deadline& deadline, const SolveOutputs& out,
                   Index earlier_steps) {
    const bool may_hand_over = settings.has_primary && settings.falls_back;
    const bool has_primary = may_hand_over ? primary_.is_over() : settings.has_primary;
    const int32_t no_steps = 0;
    const int32_t max_iter = settings.max_iter - settings.counts_active_set_steps * earlier_steps;
    SolveCall call{structure_, has_primary, settings.primary_is_fallback};
    call.in.data = data_.arrays;
    call.in.start = start();
    call.in.weights = weights_;
    call.in.iterations = single(&no_steps, 1);
    call.in.budget = single(&settings.budget, 1);
    call.in.patience = single(&settings.patience, 1);
    call.in.fallback_patience = single(&settings.fallback_patience, 1);
    call.in.max_iter = single(&max_iter, 1);
    call.in.falls_back = single(&settings.falls_back, 1);
    call.in.eps_abs = single(&settings.eps_abs, 1);
    call.in.eps_rel = single(&settings.eps_rel, 1);
    call.deadline = &deadline;

    Point found = Point::zero(shape_);
    int32_t status, steps;
    bool used_fallback;
    call.out = {arrays_of(found),
                out.certificate,
                {},
                single(&status, 1),
                out.objective,
                out.violation,
                single(&steps, 1),
                single(&used_fallback, 1)};
    Instance<Scalar, false>::work(call);
    if (deadline.was_interrupted()) return;

    write_point(shape_, structure_.inequalities, group_, out.point, found);
    group_.write_number<int32_t>(out.status, whole(status));
    group_.write_number<int32_t>(out.iterations, whole(steps + earlier_steps));
    group_.write_number<bool>(out.used_fallback, whole(used_fallback));

    const bool is_solved = status == kSolved || status == kRelaxed;
    if (may_hand_over && has_primary && is_solved) primary_.note(!used_fallback);
    const double each = !has_primary ? kInteriorPointStep : used_fallback ? kMixedStep : 1;
    whole_steps_ = std::max(steps * each, kLeastWholeSteps);
    guess_ = is_solved || status == kMaxIter || status == kTimeLimit ? Guess::kPoint : Guess::kNone;
    answer_ = is_warm() ? std::move(found) : Point::zero(shape_);
    has_working_set_ = false;
    may_pass_already_ = is_solved;
  }

  const Structure structure_;
  const Batch batch_;
  const Group group_;
  KeptData data_;
  const Shape shape_;
  const bool is_valid_;
  WeightArrays weights_;
  Buffer<float> of_weights_;
  const double step_work_;
  double whole_steps_ = kLeastWholeSteps;  // of the last whole solve
  Tableau tableau_;
  Guide guide_;
  ActiveSetState state_;
  Point answer_;  // or the start that was given since
  Pause active_set_, primary_;
  Guess guess_ = Guess::kNone;  // that `answer_` makes
  bool may_pass_already_ = false;
  bool has_working_set_ = false, has_products_ = false;  // in `state_`
};

}  // namespace
}  // namespace unrolled_qp
