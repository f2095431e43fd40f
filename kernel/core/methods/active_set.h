// Which constraints are active at a point, and Newton's step with those as equalities.
// Follows methods/active_set.py and methods/polish.py.
#pragma once

#include <utility>

#include "../problem/problem.h"

namespace unrolled_qp {
namespace {

// x and v, with the z_box that cancels the dual residual of the variables at a bound.
DEVICE_CALL inline Iterate with_bound_multipliers(const Problem& problem, Vector xv,
                                                  const Vector& side) {
  Iterate at = problem.evaluate({std::move(xv), {}});
  at.z_box = problem.shape().map(
      [&](Index i) { return side[i] != 0 ? -(at.Px(i) + problem.q[i] + at.Ctv(i)) : 0; }, zero);
  return at;
}

// Each entry is a side: 1 for the upper, -1 for the lower and 0 for neither.
struct ActiveSet {
  Vector side;      // at which each variable or row is active
  Vector violated;  // that a soft row violates, its multiplier being its penalty weight

  // `side` and `violated`. A constraint is active if its multiplier plus `margin` exceeds its
  // slack.
  DEVICE static std::pair<Pack, Pack> sides_at(const Problem& problem, const Iterate& at, Index i,
                                               Pack margin) {
    const Range& bounds = problem.bounds[i];
    const Pack t = problem.t(at, i), multiplier = problem.multiplier(at, i);
    const Pack above = multiplier + (t - bounds.upper), below = (bounds.lower - t) - multiplier;
    const Pack activity = max(above, below), nearer = above > below ? splat(1) : -1;
    const Pack found = (activity > -margin) | bounds.is_fixed() ? nearer : 0;
    const Mask is_violated = problem.has_penalty ? activity >= problem.penalty[i] + margin : kFalse;
    return {is_violated ? 0 : found, is_violated ? found : 0};
  }

  DEVICE_CALL static ActiveSet guess(const Problem& problem, const Iterate& at,
                                     Pack margin = kZero) {
    const Shape& shape = problem.shape();
    ActiveSet set{Vector(shape.all.last), Vector(shape.all.last)};
    for (Index i : shape.all) {
      const auto [side, violated] = sides_at(problem, at, i, margin);
      set.side[i] = side, set.violated[i] = violated;
    }
    return set;
  }

  // The limits may have moved since the start was found, so a multiplier's sign outweighs a slack.
  // A start that `is_set` has no slacks.
  DEVICE static ActiveSet of_start(const Problem& problem, const Iterate& at, Mask has_multipliers,
                                   Mask is_set) {
    ActiveSet set = guess(problem, at, has_multipliers ? kZero : kWeaklyActive);
    for (Index i : problem.shape().all) {
      const Pack multiplier = problem.multiplier(at, i);
      const Mask is_violated = abs(multiplier) >= kSaturated * problem.penalty[i];
      const Pack side = is_set ? (problem.bounds[i].is_fixed() ? splat(1) : 0) : set.side[i];
      const Pack violated = is_set ? 0 : set.violated[i];
      set.side[i] = multiplier == 0 ? side : is_violated ? 0 : sign(multiplier);
      set.violated[i] = multiplier == 0 ? violated : is_violated ? sign(multiplier) : 0;
    }
    return set;
  }

  // The guess after a step on this set. A wrong sign only releases its constraint.
  DEVICE ActiveSet corrected(const Problem& problem, const Iterate& at) const {
    ActiveSet next = guess(problem, at);
    for (Index i : problem.shape().all) {
      const Mask jumps =
          ((next.side[i] + next.violated[i]) * side[i] < 0) & ~problem.bounds[i].is_fixed();
      next.side[i] = jumps ? 0 : next.side[i];
      next.violated[i] = jumps ? 0 : next.violated[i];
    }
    return next;
  }

  // The two sides of an equality count as one.
  DEVICE Mask agrees(const Problem& problem, Index i, std::pair<Pack, Pack> other) const {
    const Mask both_fixed = problem.bounds[i].is_fixed() & (side[i] * other.first != 0);
    return ((side[i] == other.first) | both_fixed) & (violated[i] == other.second);
  }

  DEVICE_CALL Mask equals(const ActiveSet& other, const Problem& problem) const {
    return problem.shape().all.all([&](Index i) {
      return agrees(problem, i, {other.side[i], other.violated[i]});
    });
  }

  // Whether this is the iterate's active set, with strict complementarity by `margin`.
  DEVICE Mask is_strict(const Problem& problem, const Iterate& at, Pack margin) const {
    return problem.changeable().all([&](Index i) {
      return agrees(problem, i, sides_at(problem, at, i, margin)) &
             agrees(problem, i, sides_at(problem, at, i, -margin));
    });
  }

  // The system's a and d, with a proximal weight on what is left to solve for.
  DEVICE_CALL Vector diagonal(const Shape& shape, Pack weight) const {
    return shape.map([&](Index i) { return side[i] != 0 ? kFar : weight; },
                     [&](Index i) { return side[i] != 0 ? weight : kFar; });
  }

  // Whether the system leaves x or v to be solved for.
  DEVICE Mask is_unknown(const Shape& shape, Index i) const {
    return shape.is_row(i) ? side[i] != 0 : side[i] == 0;
  }

  // The result need not be admissible: a wrong sign or a crossed bound corrects a guess.
  template <typename Solve>
  DEVICE Iterate newton_step(const Problem& problem, const Point& point, Solve solve) const {
    const Shape& shape = problem.shape();
    const auto bound = [&](Index i) { return problem.bounds[i].at(side[i]); };
    Iterate start = problem.evaluate(
        {shape.map(
             [&](Index i) { return side[i] != 0 ? bound(i) : point.x(i); },
             [&](Index i) { return side[i] != 0 ? point.v(i) : violated[i] * problem.penalty[i]; }),
         shape.map([&](Index i) { return side[i] != 0 ? point.z_box[i] : 0; }, zero)});
    const Vector change =
        solve(shape.map([&](Index i) { return -problem.dual_residual(start, i); },
                        [&](Index i) { return side[i] != 0 ? bound(i) - start.Cx(i) : 0; }));
    for (Index i : shape.all) start.xv[i] += is_unknown(shape, i) ? change[i] : 0;
    return with_bound_multipliers(problem, std::move(start.xv), side);
  }
};

DEVICE inline void assign(Mask mask, ActiveSet& to, const ActiveSet& from) {
  assign(mask, to.side, from.side);
  assign(mask, to.violated, from.violated);
}

// The proximal weight starts safe for a singular system, and falls for an ill-conditioned one.
DEVICE_CALL inline Iterate polish_step(const Problem& problem, const Point& point,
                                       const ActiveSet& active, int number, Mask is_wanted) {
  const Scalar weight = kPolishingWeight * std::pow(kPolishingDecay, Scalar(number));
  const Factor system =
      factor_data_dependent(problem.kkt, active.diagonal(problem.shape(), splat(weight)), zero);
  return active.newton_step(
      problem, point, [&](const Vector& rhs) { return system.refine(rhs, is_wanted).solution; });
}

}  // namespace
}  // namespace unrolled_qp
