// Mehrotra's predictor and corrector, in a homogeneous embedding. Follows
// methods/interior_point.py.
#pragma once

#include "embedding.h"

namespace unrolled_qp {
namespace {

template <int kPairs>
class InteriorPoint {
 public:
  DEVICE explicit InteriorPoint(const Problem& problem)
      : problem_(problem),
        shape_(problem.shape()),
        curvature_(problem.kkt.curvature()),
        sides_(shape_.map(
            [&](Index i) { return Sides<kPairs>::of(problem.bounds[i], problem.penalty[i]); })) {
    pairs_ = sum_over(kPairs, [](Index, int) { return splat(1); }) + 1;
    start();
    report();
  }

  DEVICE const Iterate& iterate() const { return at_; }
  DEVICE Mask sees_no_solution() const { return tau_ < kDivergedTau; }

  DEVICE void step(Mask is_wanted) {
    const auto product = [&](Index i, int k) { return now_[i].primal[k] * now_[i].dual[k]; };
    const Pack total = sum_over(kPairs, product) + kappa_, barrier = total / pairs_ + kNegligible;
    // The embedding costs a third solve, so it waits until the ordinary steps stall.
    is_tau_free_ |= total > kProgress * last_total_;
    last_total_ = total;
    // The reported x is clipped to any bounds, and this one is not.
    if (problem_.has_bounds && is_clipped()) at_ = problem_.evaluate(point());
    const Newton<kPairs> newton(problem_, sides_, now_, at_, weights(barrier), curvature_);
    const Embedding<kPairs> embedding(shape_, newton, now_, kappa_, total, is_tau_free_, is_wanted);

    const auto predictor =
        embedding.move([&](Index i, int k) { return -product(i, k); }, -kappa_, splat(1));
    const Pack reach = predictor.length(1), centring = (1 - reach) * (1 - reach) * (1 - reach);
    const Pack target = max(centring * barrier, kNegligible);
    const Pack trust = reach < kBlockedPredictor ? reach : 1;
    const auto corrected = [&](Index i, int k) {
      const Variables<kPairs>&d = predictor.change[i], &now = now_[i];
      const Pack second_order =
          (d.primal[k] + predictor.tau * now.primal[k]) * (d.dual[k] + predictor.tau * now.dual[k]);
      return target - product(i, k) - trust * second_order;
    };
    const auto corrector =
        embedding.move(corrected, target - kappa_ - trust * predictor.tau * predictor.kappa,
                       is_tau_free_ ? 1 - centring : 1);

    // A step whose solves overflowed is not taken, and tried again with a greater weight.
    const Mask is_taken = is_finite(predictor.error) & is_finite(corrector.error);
    advance(corrector, is_taken);
    delta_ =
        next_proximal_weight(delta_, is_taken ? max(predictor.error, corrector.error) : kInfinity);
    report();
  }

 private:
  // Fitted to each unknown's own size, so that none that is far from order one is held back.
  DEVICE Buffer<Weights> weights(Pack barrier) const {
    const Products in = problem_.kkt.largest_terms(at_.xv);
    const Pack whole = delta_ * kOrdinarySize;
    const auto per_size = [&](Pack value) { return whole / max(abs(value), kOrdinarySize); };
    return shape_.map(
        [&](Index i) {
          const Pack x = at_.x(i), z = abs(at_.z_box[i]);
          const Pack slope = max(max(abs(problem_.q[i]), z), max(in.Px(i), in.Ctv(i)));
          const Pack of_rounding = kCurvatureOfMultipliers * kEps * in.Ctv(i) / max(abs(x), 1);
          const Pack of_barrier =
              min(kFreeVariableCurvature * barrier / (1 + x * x), kLargestProximalWeight);
          return Weights{max(per_size(x) * min(kOrdinarySize * slope, 1), kLeastVariableWeight),
                         per_size(z), of_rounding + of_barrier};
        },
        [&](Index i) {
          return Weights{kZero, per_size(at_.v(i)), kZero};
        });
  }

  // Well inside the cone, from a least-squares point.
  DEVICE void start() {
    // Each t is pulled to the point of its range nearest zero, and an equality much harder.
    const auto anchor = [&](Index i) { return problem_.bounds[i].clip(kZero); };
    const Vector weight = shape_.map([&](Index i) {
      const Pack of_sides = sides_[i].exists[0] | sides_[i].exists[1] ? splat(1) : 0;
      return (sides_[i].is_equality ? kStartEqualityWeight : of_sides) + delta_;
    });
    const Vector diagonal =
        shape_.map([&](Index i) { return weight[i]; }, [&](Index i) { return 1 / weight[i]; });
    Vector t = factor(problem_.kkt, diagonal)
                   .substitute(shape_.map(
                       [&](Index i) { return weight[i] * anchor(i) - problem_.q[i]; }, anchor));
    for (Index i : shape_.rows) t[i] = anchor(i) + t[i] / weight[i];

    const auto margin = [&](Index i, int side) {
      return sides_[i].exists[side] ? kSigns[side] * (sides_[i].bounds[side] - t[i]) : 0;
    };
    // Too small a shift leaves short steps for long, when the solution lies at distant bounds.
    const Pack root =
        sum_over(2, [&](Index i, int k) { return sqrt(min(max(margin(i, k), 0), 1 / delta_)); }) /
        max(sum_over(2, [](Index, int) { return splat(1); }), 1);
    const Pack worst =
        shape_.all.largest([&](Index i) { return max(-margin(i, 0), -margin(i, 1)); });
    const Pack shift = 1 + kStartShift * worst + root * root;

    kappa_ = shift * shift;
    now_ = shape_.map([&](Index i) {
      Variables<kPairs> first;
      first.x = shape_.is_row(i) ? kZero : t[i];
      first.y = sides_[i].is_equality ? weight[i] * (t[i] - anchor(i)) : 0;
      for (int k = 0; k < kPairs; ++k) {
        const Pack s = max(margin(i, k % 2), 0) + shift;
        const Pack z = min(kappa_ / s, problem_.penalty[i] / 2), room = problem_.penalty[i] - z;
        first.primal[k] = sides_[i].exists[k] ? (k < 2 ? s : s * z / room) : 1;
        first.dual[k] = sides_[i].exists[k] ? (k < 2 ? z : room) : 1;
      }
      return first;
    });
  }

  DEVICE void advance(const Move<kPairs>& move, Mask is_taken) {
    const Pack alpha = move.length(kStepFraction), tau = 1 + alpha * move.tau, length = alpha / tau;
    kappa_ = is_taken ? (kappa_ + alpha * move.kappa) / tau : kappa_;
    tau_ = is_taken ? tau_ * tau : tau_;
    for (Index i : shape_.all) {
      Variables<kPairs>& now = now_[i];
      const Variables<kPairs> moved = now.advanced(move.change[i], length);
      now.x = is_taken ? moved.x : now.x;
      now.y = is_taken ? moved.y : now.y;
      for (int k = 0; k < kPairs; ++k) {
        now.primal[k] = is_taken ? moved.primal[k] : now.primal[k];
        now.dual[k] = is_taken ? moved.dual[k] : now.dual[k];
      }
    }
  }

  DEVICE_CALL Point point() const {
    const auto multiplier = [&](Index i) { return now_[i].multiplier(sides_[i]); };
    return {shape_.map([&](Index i) { return now_[i].x; }, multiplier),
            shape_.map(multiplier, zero)};
  }

  DEVICE_CALL void report() { at_ = problem_.evaluate(problem_.admissible(point())); }

  DEVICE bool is_clipped() const {
    return any(shape_.variables.has([&](Index i) { return now_[i].x != at_.x(i); }) |
               shape_.rows.has([&](Index i) { return now_[i].multiplier(sides_[i]) != at_.v(i); }));
  }

  // Over those of the first `count` pairs that exist.
  template <typename Term>
  DEVICE Pack sum_over(int count, Term term) const {
    return shape_.all.sum([&](Index i) {
      Pack sum{};
      for (int k = 0; k < count; ++k) sum += sides_[i].exists[k] ? term(i, k) : 0;
      return sum;
    });
  }

  const Problem& problem_;
  const Shape shape_;
  const Vector curvature_;
  const Buffer<Sides<kPairs>> sides_;
  Pack pairs_, delta_ = splat(kFirstProximalWeight);
  Buffer<Variables<kPairs>> now_;  // divided by tau, as is kappa
  Pack kappa_, tau_ = splat(1), last_total_ = splat(kInfinity);
  Mask is_tau_free_{};
  Iterate at_;
};

}  // namespace
}  // namespace unrolled_qp
