// Mehrotra's predictor and corrector. Follows methods/interior_point.py.
#pragma once

#include "primal_dual.h"

namespace unrolled_qp {
namespace {

template <int kPairs>
class InteriorPoint {
 public:
  explicit InteriorPoint(const Problem& problem)
      : problem_(problem), shape_(problem.shape()), sides_(shape_.map([&](Index i) {
          return Sides<kPairs>::of(problem.bounds[i], problem.penalty[i]);
        })) {
    pairs_ = max(sum_over(kPairs, [](Index, int) { return splat(1); }), 1);
    start();
    report();
  }

  const Iterate& iterate() const { return at_; }

  void step(Mask is_wanted) {
    const auto product = [&](Index i, int k) { return now_[i].primal[k] * now_[i].dual[k]; };
    const Pack barrier = mean_over_pairs(product);
    // The reported x is clipped to any bounds, and this one is not.
    if (problem_.has_bounds && is_clipped()) at_ = problem_.evaluate(point());
    const Newton<kPairs> newton(problem_, sides_, now_, at_, delta_, barrier);

    const auto predictor =
        newton.direction([&](Index i, int k) { return -product(i, k); }, is_wanted);
    const Pack reach = predictor.length(1);
    const Pack ratio = mean_over_pairs([&](Index i, int k) {
                         const Variables<kPairs> predicted =
                             now_[i].advanced(predictor.change[i], reach);
                         return predicted.primal[k] * predicted.dual[k];
                       }) /
                       barrier;
    const Pack target = max(min(ratio * ratio * ratio, 1) * barrier, kNegligible);
    const Pack trust = reach < kBlockedPredictor ? reach : 1;
    const auto corrected = [&](Index i, int k) {
      const Variables<kPairs>& d = predictor.change[i];
      return target - product(i, k) - d.primal[k] * d.dual[k] * trust;
    };
    const auto corrector = newton.direction(corrected, is_wanted);

    // A step whose solves overflowed is not taken, and tried again with a greater weight.
    const Mask is_taken = is_finite(predictor.error) & is_finite(corrector.error);
    advance(corrector, is_taken);
    delta_ =
        next_proximal_weight(delta_, is_taken ? max(predictor.error, corrector.error) : kInfinity);
    report();
  }

 private:
  // Well inside the cone, from a least-squares point.
  void start() {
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

    now_ = shape_.map([&](Index i) {
      Variables<kPairs> first;
      first.x = shape_.is_row(i) ? kZero : t[i];
      first.y = sides_[i].is_equality ? weight[i] * (t[i] - anchor(i)) : 0;
      for (int k = 0; k < kPairs; ++k) {
        const Pack s = max(margin(i, k % 2), 0) + shift;
        const Pack z = min(shift * shift / s, problem_.penalty[i] / 2),
                   room = problem_.penalty[i] - z;
        first.primal[k] = sides_[i].exists[k] ? (k < 2 ? s : s * z / room) : 1;
        first.dual[k] = sides_[i].exists[k] ? (k < 2 ? z : room) : 1;
      }
      return first;
    });
  }

  void advance(const Direction<kPairs>& direction, Mask is_taken) {
    const Pack length = direction.length(kStepFraction);
    for (Index i : shape_.all) {
      Variables<kPairs>& now = now_[i];
      const Variables<kPairs> moved = now.advanced(direction.change[i], length);
      now.x = is_taken ? moved.x : now.x;
      now.y = is_taken ? moved.y : now.y;
      for (int k = 0; k < kPairs; ++k) {
        now.primal[k] = is_taken ? moved.primal[k] : now.primal[k];
        now.dual[k] = is_taken ? moved.dual[k] : now.dual[k];
      }
    }
  }

  Point point() const {
    const auto multiplier = [&](Index i) { return now_[i].multiplier(sides_[i]); };
    return {shape_.map([&](Index i) { return now_[i].x; }, multiplier),
            shape_.map(multiplier, zero)};
  }

  void report() { at_ = problem_.evaluate(problem_.admissible(point())); }

  bool is_clipped() const {
    return any(shape_.variables.has([&](Index i) { return now_[i].x != at_.x(i); }) |
               shape_.rows.has([&](Index i) { return now_[i].multiplier(sides_[i]) != at_.v(i); }));
  }

  // Over those of the first `count` pairs that exist.
  template <typename Term>
  Pack sum_over(int count, Term term) const {
    return shape_.all.sum([&](Index i) {
      Pack sum{};
      for (int k = 0; k < count; ++k) sum += sides_[i].exists[k] ? term(i, k) : 0;
      return sum;
    });
  }

  template <typename Term>
  Pack mean_over_pairs(Term term) const {
    return sum_over(kPairs, term) / pairs_ + kNegligible;
  }

  const Problem& problem_;
  const Shape shape_;
  const Buffer<Sides<kPairs>> sides_;
  Pack pairs_, delta_ = splat(kFirstProximalWeight);
  Buffer<Variables<kPairs>> now_;
  Iterate at_;
};

}  // namespace
}  // namespace unrolled_qp
