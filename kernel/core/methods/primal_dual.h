// The conditions with slacks and a barrier, and Newton's direction. Follows methods/primal_dual.py.
//
// Each entry of t = (x, Cx) has kPairs complementary pairs: its upper and lower side and, if some
// row has a penalty, the excess over each.
#pragma once

#include "../problem/problem.h"

namespace unrolled_qp {
namespace {

constexpr Scalar kNegligible = kEps * kEps;  // stands for zero in a divisor
constexpr Scalar kSigns[] = {1, -1};

// The proximal weight after a linear solve with this relative error.
inline Pack next_proximal_weight(Pack weight, Pack error) {
  Pack moved = error < kProximalRisesAbove ? weight : kProximalGrowth * weight;
  moved = error < kProximalFallsBelow ? weight / kProximalDecay : moved;
  return min(max(moved, kLeastProximalWeight), kLargestProximalWeight);
}

template <int kPairs>
struct Sides {
  Pack bounds[2];
  Mask is_equality, exists[kPairs];

  static Sides of(Range range, Pack penalty) {
    Sides sides{{range.upper, range.lower}, range.is_fixed() & (penalty == kFar), {}};
    for (int k = 0; k < kPairs; ++k) {
      sides.exists[k] = (kSigns[k % 2] * sides.bounds[k % 2] < kFar) & ~sides.is_equality;
      if (k >= 2) sides.exists[k] &= penalty < kFar;
    }
    return sides;
  }

  // A side's `term` plus `sign` times that of its excess, if it has one.
  template <typename Term>
  Pack combine(int side, Scalar sign, Term term) const {
    Pack sum = exists[side] ? term(side) : 0;
    if constexpr (kPairs > 2) sum += exists[side + 2] ? sign * term(side + 2) : 0;
    return sum;
  }
};

template <int kPairs>
struct Variables {
  Pack x, y, primal[kPairs], dual[kPairs];

  Pack multiplier(const Sides<kPairs>& sides) const {
    return (sides.exists[0] ? dual[0] : 0) - (sides.exists[1] ? dual[1] : 0) + y;
  }

  Variables advanced(const Variables& direction, Pack length) const {
    Variables moved{x + length * direction.x, y + length * direction.y, {}, {}};
    for (int k = 0; k < kPairs; ++k) {
      moved.primal[k] = primal[k] + length * direction.primal[k];
      moved.dual[k] = dual[k] + length * direction.dual[k];
    }
    return moved;
  }
};

template <int kPairs>
struct Direction {
  Buffer<Variables<kPairs>> change;
  Pack error;     // of its linear solve
  Pack steepest;  // the largest relative fall in a pair

  // A full step, or `fraction` of the way to where some pair would stop being positive.
  Pack length(Scalar fraction) const { return fraction / max(steepest, fraction); }
};

// The optimality conditions, linearised and factored.
template <int kPairs>
class Newton {
 public:
  // `at` is the point of `now` with its products, and `delta` the proximal weight.
  Newton(const Problem& problem, const Buffer<Sides<kPairs>>& sides,
         const Buffer<Variables<kPairs>>& now, const Iterate& at, Pack delta, Pack barrier)
      : shape_(problem.shape()),
        sides_(sides),
        now_(now),
        terms_(shape_.map([&, per_delta = 1 / delta](Index i) {
          const Pack dual = shape_.is_row(i) ? kZero : problem.dual_residual(at, i);
          return linearised(sides[i], now[i], problem.t(at, i), dual, delta, per_delta);
        })),
        // In the factor, a free variable gets some of the curvature that a distant bound would
        // give.
        factor_(factor_data_dependent(problem.kkt,
                                      shape_.map([&](Index i) { return terms_[i].total + delta; },
                                                 [&](Index i) { return 1 / terms_[i].total; }),
                                      [&](Index i) {
                                        return min(kFreeVariableCurvature * barrier /
                                                       (1 + now[i].x * now[i].x),
                                                   kLargestProximalWeight);
                                      })) {}

  // The step that removes the residuals and changes pair k of entry i by `change(i, k)`.
  template <typename Change>
  Direction<kPairs> direction(Change change, Mask is_wanted) const {
    const auto offset = [&](Index i, int side) {
      const auto term = [&](int k) { return change(i, k) * terms_[i].per_dual[k]; };
      return terms_[i].side_residual[side] + sides_[i].combine(side, -1, term);
    };
    const Vector dv_offset = shape_.map([&](Index i) {
      const Pack* gain = terms_[i].gain;
      return gain[0] * offset(i, 0) - gain[1] * offset(i, 1) + terms_[i].equality_offset;
    });
    const Vector rhs = shape_.map([&](Index i) { return -terms_[i].dual_residual - dv_offset[i]; },
                                  [&](Index i) { return -dv_offset[i] * factor_.diagonal[i]; });
    const Refined solved = factor_.refine(rhs, is_wanted);

    Direction<kPairs> result{Buffer<Variables<kPairs>>(shape_.all.last), solved.error, {}};
    result.steepest = shape_.all.largest([&](Index i) {
      const Terms& terms = terms_[i];
      const Pack du = solved.solution[i];
      const bool is_row = shape_.is_row(i);
      const Pack dt = is_row ? (du - dv_offset[i]) * factor_.diagonal[i] : du;
      Variables<kPairs>& d = result.change[i];
      d.x = is_row ? kZero : du;
      d.y = sides_[i].is_equality ? (is_row ? du : terms.total * du + dv_offset[i]) : 0;
      Pack steepest{};
      for (int k = 0; k < kPairs; ++k) {
        const int side = k % 2;
        const Pack dz = kSigns[k / 2] * terms.gain[side] * (kSigns[side] * dt + offset(i, side));
        const Pack ds = (change(i, k) - now_[i].primal[k] * dz) * terms.per_dual[k];
        d.dual[k] = sides_[i].exists[k] ? dz : 0;
        d.primal[k] = sides_[i].exists[k] ? ds : 0;
        steepest =
            max(max(-d.primal[k] / now_[i].primal[k], -d.dual[k] * terms.per_dual[k]), steepest);
      }
      return steepest;
    });
    return result;
  }

 private:
  struct Terms {
    Pack dual_residual, side_residual[2], equality_offset, per_dual[kPairs];
    Pack gain[2];  // dz / dt on each side
    Pack total;    // dv / dt
  };

  static Terms linearised(const Sides<kPairs>& sides, const Variables<kPairs>& now, Pack t,
                          Pack dual_residual, Pack delta, Pack per_delta) {
    Terms terms;
    terms.dual_residual = dual_residual;
    terms.equality_offset = sides.is_equality ? (t - sides.bounds[0]) * per_delta : 0;
    terms.total = sides.is_equality ? per_delta : kNegligible;
    for (int k = 0; k < kPairs; ++k) terms.per_dual[k] = 1 / now.dual[k];
    for (int side = 0; side < 2; ++side) {
      const Pack slack = sides.combine(side, -1, [&](int k) { return now.primal[k]; });
      const Pack inverse_gain =
          sides.combine(side, 1, [&](int k) { return now.primal[k] * terms.per_dual[k]; });
      const Mask exists = sides.exists[side];
      terms.side_residual[side] = exists ? kSigns[side] * (t - sides.bounds[side]) + slack : 0;
      terms.gain[side] = exists ? 1 / (inverse_gain + delta) : 0;
      terms.total += terms.gain[side];
    }
    return terms;
  }

  const Shape shape_;
  const Buffer<Sides<kPairs>>& sides_;
  const Buffer<Variables<kPairs>>& now_;
  const Buffer<Terms> terms_;
  const Factor factor_;
};

}  // namespace
}  // namespace unrolled_qp
