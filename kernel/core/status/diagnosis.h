// Determining a status, by solving the problem or those that explain it. Follows
// engine/status/diagnosis.py.
#pragma once

#include "../engine/loop.h"
#include "auxiliary.h"

namespace unrolled_qp {
namespace {

class Diagnosis {
 public:
  DEVICE Diagnosis(const Problem& problem, const Scaling& scaling, const Tolerance& tolerance,
                   const Deadline& deadline, Progress& best)
      : problem_(problem),
        shape_(problem.shape()),
        scaling_(scaling),
        tolerance_(tolerance),
        deadline_(deadline),
        best_(best),
        last_(best.point),
        closest_(best.point),
        multipliers_(Point::zero(shape_)),
        ray_(Point::zero(shape_)) {}

  // Makes `best` the final answer of the open problems, and returns their certificates.
  // `solve(problem, test, progress, stopping)` takes the fallback's steps.
  template <typename Solve>
  DEVICE Point determine_status(Mask is_open, Integer limit, Integer patience, Solve solve) {
    stage_ =
        is_open ? (best_.iterations > 0 ? whole(kHandedOver) : whole(kOriginal)) : whole(kDone);
    while (any(is_busy_ = (stage_ != whole(kDone)) & (best_.iterations < limit)) &&
           !deadline_.has_passed()) {
      take_stage(limit, patience, solve);
    }
    return answer(is_open, limit);
  }

 private:
  DEVICE Mask is_at(Stage stage) const { return is_busy_ & (stage_ == whole(stage)); }
  DEVICE Mask is_auxiliary() const {
    return is_at(kFeasibility) | is_at(kRay) | is_at(kLeastViolation);
  }

  template <typename Solve>
  DEVICE void take_stage(Integer limit, Integer patience, Solve solve) {
    const Variant variant = variant_of_stage();
    const Problem& problem = variant.problem;
    const auto test = [&](const Iterate& at) {
      return check_with_cancellation(problem, at, variant.tolerance);
    };

    Point start = Point::zero(shape_);
    assign(~is_auxiliary(), start, best_.point);
    Progress result{problem.admissible(start), splat(kInfinity), whole(kMaxIter), best_.iterations};
    const Mask is_last_try = is_at(kPersistent) | (is_at(kPenalised) & ~has_farkas_);
    patience =
        is_busy_ & ~is_at(kHandedOver) & (is_last_try ? kLastAttemptPatience * patience : patience);
    if (any(patience > 0))
      solve(problem, test, result,
            Stopping{limit, patience, kFalse, ~is_auxiliary() & ~is_last_try, deadline_, false});

    const Mask is_cut_short = ~is_success(result.status) & (result.iterations >= limit);
    const Mask has_point = is_finite(result.error) & (result.status != whole(kNumericalError));
    const Mask is_close = is_at(kHandedOver) & (best_.error < tolerance_.close_error(shape_));
    polish(problem, test, result, is_busy_ & (has_point | is_close) & ~is_cut_short, deadline_);
    update_findings(result);
    if (deadline_.has_passed()) return;  // which may have cut any part of the stage short
    const Integer next = next_stage(result.status);
    stage_ = is_busy_ & ~is_cut_short ? next : stage_;
  }

  DEVICE Variant variant_of_stage() const {
    Variant variant(problem_, tolerance_);
    variant.seek_least_violation(is_at(kFeasibility), shape_.filled(1));
    variant.seek_steepest_ray(is_at(kRay));
    if (any(is_at(kLeastViolation) | is_at(kLeastCost) | is_at(kPenalised))) {
      // What violating each row counts in the caller's units, about one on the certificate's rows.
      const Vector weights =
          shape_.map([&](Index i) { return has_farkas_ ? typical_factor_ / scaling_.DE[i] : 1; });
      variant.seek_least_violation(is_at(kLeastViolation), weights);
      variant.seek_least_cost(is_at(kLeastCost), last_, weights);
      variant.penalise(is_at(kPenalised), power(kPenaltyGrowth, 1 + raises_), weights);
    }
    return variant;
  }

  // The rows' factor in the middle of a certificate, in logarithms.
  DEVICE Pack typical_factor(const Point& multipliers) const {
    const auto share = [&](Index i) { return abs(multipliers.v(i)); };
    const Pack sum = shape_.rows.sum([&](Index i) { return share(i) * log(scaling_.DE[i]); });
    return exp(sum / shape_.rows.sum(share));
  }

  // Takes what a stage's answer shows about the original problem.
  DEVICE void update_findings(const Progress& result) {
    const Iterate at = problem_.evaluate(problem_.admissible(result.point));
    const Tolerance tolerance = tolerance_.with_cancellation(problem_, at);
    best_.offer(is_busy_, at, check_termination(problem_, at, tolerance));
    best_.iterations = result.iterations;
    const Mask is_unsolved = is_busy_ & ~is_success(best_.status);
    if (!any(is_unsolved)) return;

    // The least violation gives a certificate with few rows, which tells the caller more.
    const Mask is_in_doubt =
        is_unsolved & ((~is_feasible_ & ~has_farkas_) | is_at(kLeastViolation));
    const Proof infeasibility = farkas(problem_, result.point, tolerance_, is_in_doubt, deadline_);
    const Mask has_failed =
        ~is_auxiliary() & ~is_at(kHandedOver) & ~is_success(result.status) & ~infeasibility.holds;
    const Proof ray = descent_ray(problem_, result.point, tolerance_,
                                  is_unsolved & ~has_ray_ & (is_at(kRay) | has_failed), deadline_);
    assign(infeasibility.holds, multipliers_, infeasibility.point);
    assign(ray.holds, ray_, ray.point);
    if (const Mask is_new = infeasibility.holds & ~has_farkas_; any(is_new)) {
      const Pack factor = typical_factor(multipliers_);
      typical_factor_ = is_new ? factor : typical_factor_;
    }
    has_farkas_ |= infeasibility.holds;
    has_ray_ |= ray.holds;

    const Iterate closest = problem_.evaluate(closest_);
    const Mask is_as_close = shape_.rows.sum([&](Index i) {
      const Pack now = violation(at, i), before = violation(closest, i);
      const Pack allowed = tolerance.of_row(at, i);
      return max(now, before) > allowed ? (now - before - allowed) / scaling_.DE[i] : 0;
    }) <= 0;
    const Mask is_exact =
        (is_at(kLeastCost) | is_at(kPenalised)) & is_success(result.status) & is_as_close;
    const Mask has_converged = is_success(result.status) | (result.error < kNearlySolved);
    const Mask is_least = is_at(kLeastViolation) & has_converged;
    const Mask is_first = ~has_closest_ & (is_at(kFeasibility) | is_at(kLeastViolation));
    assign(is_first | (is_least & is_as_close) | is_exact, closest_, at);
    assign(is_busy_, last_, result.point);
    has_closest_ |= is_first;
    is_feasible_ |= is_first & shape_.rows.all([&](Index i) {
      return violation(at, i) <= tolerance.of_row(at, i);
    });
    is_least_ |= is_least;
    is_exact_ = is_exact;
    raises_ += is_at(kPenalised) & 1;
  }

  DEVICE Pack violation(const Iterate& at, Index i) const {
    return problem_.penalty[i] == kFar ? abs(problem_.primal_residual(at, i)) : 0;
  }

  DEVICE Integer next_stage(Integer last_status) const {
    Integer stage = stage_ + (~is_at(kPenalised) & 1);
    stage = has_farkas_ & (stage < whole(kLeastViolation)) ? whole(kLeastViolation) : stage;
    stage = (stage == whole(kLeastViolation)) & ~has_farkas_ ? whole(kPenalised) : stage;
    // A problem that is infeasible by less than the tolerance may yet be solved.
    stage += (stage == whole(kLeastCost)) & is_feasible_ & 1;
    // A higher penalty mends an l1 problem that is inexact, or unbounded for want of it.
    const Pack multipliers = shape_.rows.largest([&](Index i) { return abs(best_.point.v(i)); });
    const Mask is_low = is_success(last_status) | (power(kPenaltyGrowth, raises_) < multipliers);
    const Mask may_rise = (has_farkas_ | is_low) & (raises_ <= kPenaltyRaises);
    // A ray also leads through the least-violation points, so none of them has the least cost.
    const Mask has_no_minimum =
        has_ray_ & ((is_feasible_ & ~has_farkas_) | (stage >= whole(kLeastCost)));
    const Mask is_over = is_success(best_.status) | has_no_minimum | (has_farkas_ & is_exact_) |
                         (is_at(kPenalised) & ~may_rise);
    return is_over ? whole(kDone) : stage;
  }

  DEVICE Point answer(Mask is_open, Integer limit) {
    const Mask is_unsolved = is_open & ~is_success(best_.status), is_done = stage_ == whole(kDone);
    const Mask is_unbounded = is_unsolved & is_done & has_ray_ & is_feasible_ & ~has_farkas_;
    const Mask is_infeasible = is_unsolved & is_done & has_farkas_ & is_least_;
    Integer status = best_.iterations < limit ? whole(kTimeLimit) : whole(kMaxIter);
    status = is_done ? whole(kNumericalError) : status;
    status = is_infeasible ? whole(kInfeasible) : is_unbounded ? whole(kUnbounded) : status;
    best_.status = is_unsolved ? status : best_.status;
    // A linear part that is a cone can have a huge unit, and so would a point well inside it.
    clear_cones(problem_, closest_.xv, is_unbounded);
    const Point bare{shape_.map([&](Index i) { return closest_.x(i); }, zero), shape_.filled(0)};
    assign(is_infeasible | is_unbounded, best_.point, bare);

    Point proof = Point::zero(shape_);
    assign(is_infeasible, proof, scaling_.undo(shape_, multipliers_));
    assign(is_unbounded, proof, scaling_.undo(shape_, ray_));
    const Pack factor = inverse(
        shape_.all.largest([&](Index i) { return max(abs(proof.xv[i]), abs(proof.z_box[i])); }));
    for (Index i : shape_.all) proof.xv[i] *= factor, proof.z_box[i] *= factor;
    return proof;
  }

  const Problem& problem_;
  const Shape shape_;
  const Scaling& scaling_;
  const Tolerance& tolerance_;
  const Deadline& deadline_;
  Progress& best_;     // on the original problem
  Point last_;         // the answer of the last stage
  Point closest_;      // the point that violates the hard rows least
  Point multipliers_;  // the Farkas certificate
  Point ray_;
  Pack typical_factor_{};  // of the first certificate
  Integer stage_{}, raises_{};
  Mask is_busy_{};
  Mask is_feasible_{};  // to the tolerance, so a Farkas certificate may exist too
  Mask has_farkas_{}, has_ray_{}, has_closest_{};
  Mask is_least_{};  // no point has less violation than `closest_`
  Mask is_exact_{};  // the last stage's solution has no more, and the least cost
};

}  // namespace
}  // namespace unrolled_qp
