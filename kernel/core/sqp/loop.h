// The main loop of SQP. Follows nonlinear/sqp/loop.py.
#pragma once

#include "iteration.h"

namespace unrolled_qp::sqp {

class Loop {
 public:
  Loop(const Model& model, Subproblems& subproblems, Tolerance tolerance, const Values& noise,
       int32_t max_iter, const Deadline& deadline)
      : model_(model),
        subproblems_(subproblems),
        tolerance_(tolerance),
        noise_(noise),
        max_iter_(max_iter),
        deadline_(deadline) {}

  Iteration run(const Point& start) {
    Iteration end = model_.program.settings.is_real_time ? in_real_time(start) : to_the_end(start);
    if (end.status == kMaxIter && deadline_.has_passed()) end.status = kTimeLimit;
    return end;
  }

  int32_t iterations = 0;

 private:
  bool may_go_on(const Iteration& run) const {
    return run.status == kMaxIter && iterations < max_iter_ && !deadline_.has_passed();
  }

  void advance(Iteration& run, bool until_stuck) {
    for (; may_go_on(run) && !(until_stuck && run.is_stuck()); ++iterations)
      run.advance(subproblems_);
  }

  Iteration in_real_time(const Point& start) {
    Iteration run(model_, start, tolerance_, noise_);
    if (may_go_on(run)) run.take_real_time_step(subproblems_), ++iterations;
    return run;
  }

  // A run that is stuck makes way for one from rest, and goes on if that fares no better.
  Iteration to_the_end(const Point& start) {
    Iteration own(model_, start, tolerance_, noise_);
    advance(own, true);
    if (own.is_stuck() && model_.program.horizon() > 0) {
      const Point rest = model_.at_rest();
      Iteration other(model_, rest, tolerance_, noise_);
      const bool is_new = largest_magnitude(plus(model_.clipped(start.x), -1, rest.x)) > 0;
      if (is_new && other.status != kInvalid) {
        advance(other, true);
        const bool is_nearer =
            model_.hard_violation(other.local.rows) < model_.hard_violation(own.local.rows);
        if (other.is_solved() || (!other.is_stuck() && is_nearer)) return other;
      }
    }
    advance(own, false);
    return own;
  }

  const Model& model_;
  Subproblems& subproblems_;
  const Tolerance tolerance_;
  const Values& noise_;
  const int32_t max_iter_;
  const Deadline& deadline_;
};

}  // namespace unrolled_qp::sqp
