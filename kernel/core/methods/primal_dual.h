// The conditions with slacks and a barrier, and Newton's direction. Follows methods/primal_dual.py.
//
// Each entry of t = (x, Cx) has kPairs complementary pairs: its upper and lower side and, if some
// row has a penalty, the excess over each.
#pragma once

#include "../problem/problem.h"

namespace unrolled_qp {
namespace {

constexpr Scalar kNegligible = kEps * kEps;  // stands for zero in a divisor
DEVICE constexpr Scalar kSigns[] = {1, -1};

// The proximal weight after a linear solve with this relative error.
DEVICE inline Pack next_proximal_weight(Pack weight, Pack error) {
  Pack moved = error < kProximalRisesAbove ? weight : kProximalGrowth * weight;
  moved = error < kProximalFallsBelow ? weight / kProximalDecay : moved;
  return min(max(moved, kLeastProximalWeight), kLargestProximalWeight);
}

template <int kPairs>
struct Sides {
  Pack bounds[2];
  Mask is_equality, exists[kPairs];

  DEVICE static Sides of(Range range, Pack penalty) {
    Sides sides{{range.upper, range.lower}, range.is_fixed() & (penalty == kFar), {}};
    for (int k = 0; k < kPairs; ++k) {
      sides.exists[k] = (kSigns[k % 2] * sides.bounds[k % 2] < kFar) & ~sides.is_equality;
      if (k >= 2) sides.exists[k] &= penalty < kFar;
    }
    return sides;
  }

  // A side's `term` plus `sign` times that of its excess, if it has one.
  template <typename Term>
  DEVICE Pack combine(int side, Scalar sign, Term term) const {
    Pack sum = exists[side] ? term(side) : 0;
    if constexpr (kPairs > 2) sum += exists[side + 2] ? sign * term(side + 2) : 0;
    return sum;
  }
};

template <int kPairs>
struct Variables {
  Pack x, y, primal[kPairs], dual[kPairs];

  DEVICE Pack multiplier(const Sides<kPairs>& sides) const {
    return (sides.exists[0] ? dual[0] : 0) - (sides.exists[1] ? dual[1] : 0) + y;
  }

  DEVICE Variables advanced(const Variables& direction, Pack length) const {
    Variables moved{x + length * direction.x, y + length * direction.y, {}, {}};
    for (int k = 0; k < kPairs; ++k) {
      moved.primal[k] = primal[k] + length * direction.primal[k];
      moved.dual[k] = dual[k] + length * direction.dual[k];
    }
    return moved;
  }
};

// A direction in the system's own unknowns, from which the pairs' changes follow.
struct Direction {
  struct Entry {
    Pack x, y, z[2];

    DEVICE void advance(const Entry& other, Pack by) {
      x += by * other.x, y += by * other.y;
      z[0] += by * other.z[0], z[1] += by * other.z[1];
    }
  };

  Buffer<Entry> entries;
  Pack error;    // of its linear solve
  Pack work;     // its product with the residuals, in which the multipliers count negatively
  Pack changes;  // the sum of the products' changes
};

// The proximal weights, and the least curvature of each variable in the factor.
struct Weights {
  Pack x, multiplier, least_curvature;
};

// The optimality conditions, linearised and factored.
template <int kPairs>
class Newton {
 public:
  // `at` is the point of `now` with its products.
  DEVICE Newton(const Problem& problem, const Buffer<Sides<kPairs>>& sides,
                const Buffer<Variables<kPairs>>& now, const Iterate& at,
                const Buffer<Weights>& weights, const Vector& curvature)
      : shape_(problem.shape()),
        sides_(sides),
        now_(now),
        terms_(shape_.map([&](Index i) {
          const Pack dual = shape_.is_row(i) ? kZero : problem.dual_residual(at, i);
          return linearised(sides[i], now[i], problem.t(at, i), dual, weights[i].multiplier);
        })),
        factor_(factor_data_dependent(
            problem.kkt,
            shape_.map([&](Index i) { return terms_[i].total + weights[i].x; },
                       [&](Index i) { return 1 / terms_[i].total; }),
            [&](Index i) { return weights[i].least_curvature; }, curvature)),
        weights_(factor_.weights_of_equations()) {}

  // The step that removes `share` of the residuals and changes pair k of entry i by `change(i, k)`.
  template <typename Change>
  DEVICE Direction direction(Change change, Pack share, Mask is_wanted) const {
    // Until the solve, z holds each side's offset and y that of dv.
    Direction result{Buffer<Direction::Entry>(shape_.all.last)};
    Vector rhs(shape_.all.last);
    result.changes = shape_.all.sum([&](Index i) {
      const Terms& terms = terms_[i];
      Direction::Entry& d = result.entries[i];
      Pack sum{}, per_dual[kPairs];
      for (int k = 0; k < kPairs; ++k) {
        const Pack own = sides_[i].exists[k] ? change(i, k) : 0;
        sum += own;
        per_dual[k] = own * terms.per_dual[k];
      }
      for (int side = 0; side < 2; ++side) {
        d.z[side] = share * terms.side_residual[side] + per_dual[side];
        if constexpr (kPairs > 2) d.z[side] -= per_dual[side + 2];
      }
      d.y = terms.gain[0] * d.z[0] - terms.gain[1] * d.z[1] + share * terms.equality_offset;
      rhs[i] = shape_.is_row(i) ? -d.y * factor_.diagonal[i] : -share * terms.dual_residual - d.y;
      return sum;
    });
    const Refined solved = factor_.refine(rhs, weights_, is_wanted);

    result.error = solved.error;
    result.work = shape_.all.sum([&](Index i) {
      const Terms& terms = terms_[i];
      Direction::Entry& d = result.entries[i];
      const Pack du = solved.solution[i];
      const bool is_row = shape_.is_row(i);
      const Pack dt = is_row ? (du - d.y) * factor_.diagonal[i] : du;
      d.x = is_row ? kZero : du;
      d.y = sides_[i].is_equality ? (is_row ? du : terms.total * du + d.y) : 0;
      for (int side = 0; side < 2; ++side)
        d.z[side] = terms.gain[side] * (kSigns[side] * dt + d.z[side]);
      return d.x * terms.dual_residual - d.y * terms.equality_residual -
             d.z[0] * terms.side_residual[0] - d.z[1] * terms.side_residual[1];
    });
    return result;
  }

  // Sets all of entry i's changes, and returns the largest relative fall in its pairs.
  template <typename Change>
  DEVICE Pack expand(Index i, const Direction::Entry& entry, Change change,
                     Variables<kPairs>& d) const {
    d.x = entry.x, d.y = entry.y;
    Pack steepest{};
    for (int k = 0; k < kPairs; ++k) {
      const Pack per_dual = terms_[i].per_dual[k], dz = kSigns[k / 2] * entry.z[k % 2];
      const Pack ds = (change(k) - now_[i].primal[k] * dz) * per_dual;
      d.dual[k] = sides_[i].exists[k] ? dz : 0;
      d.primal[k] = sides_[i].exists[k] ? ds : 0;
      steepest = max(max(-d.primal[k] / now_[i].primal[k], -d.dual[k] * per_dual), steepest);
    }
    return steepest;
  }

 private:
  struct Terms {
    Pack dual_residual, side_residual[2], equality_residual, equality_offset, per_dual[kPairs];
    Pack gain[2];  // dz / dt on each side
    Pack total;    // dv / dt
  };

  DEVICE static Terms linearised(const Sides<kPairs>& sides, const Variables<kPairs>& now, Pack t,
                                 Pack dual_residual, Pack delta) {
    const Pack per_delta = 1 / delta;
    Terms terms;
    terms.dual_residual = dual_residual;
    terms.equality_residual = sides.is_equality ? t - sides.bounds[0] : 0;
    terms.equality_offset = terms.equality_residual * per_delta;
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
  const Vector weights_;
};

}  // namespace
}  // namespace unrolled_qp
