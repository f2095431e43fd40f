// Which limits hold at a point, and Newton's step with those as equalities.
// Follows methods/active_set.py and methods/polish.py.
#pragma once

#include <tuple>

#include "problem.h"

namespace unrolled_qp {
namespace {

// x and v, with the z_box that takes up the dual residual of the variables at a bound.
inline Iterate balanced(const Problem& problem, Vector xv, const Vector& held) {
  Iterate at = problem.evaluate({std::move(xv), {}});
  at.z_box = problem.shape().map(
      [&](Index i) { return held[i] != 0 ? -(at.Px(i) + problem.q[i] + at.Ctv(i)) : 0; }, zero);
  return at;
}

// Each entry is a side: 1 for the upper, -1 for the lower and 0 for neither.
struct ActiveSet {
  Vector held;    // the limit that each variable or row is at
  Vector paying;  // the limit that a row crosses, for its penalty

  // A limit holds if its multiplier outweighs the distance to it, or is `margin` short.
  static std::pair<Pack, Pack> held_and_paying(const Problem& problem, const Iterate& at, Index i,
                                               Pack margin) {
    const Range& limits = problem.limits[i];
    const Pack t = problem.t(at, i), multiplier = problem.multiplier(at, i);
    const Pack above = multiplier + (t - limits.upper), below = (limits.lower - t) - multiplier;
    const Pack force = max(above, below), nearer = above > below ? splat(1) : -1;
    const Pack side = (force > -margin) | limits.is_fixed() ? nearer : 0;
    const Mask pays = problem.has_penalty ? force >= problem.penalty[i] + margin : kFalse;
    return {pays ? 0 : side, pays ? side : 0};
  }

  static ActiveSet guess(const Problem& problem, const Iterate& at, Pack margin = kZero) {
    const Shape& shape = problem.shape();
    ActiveSet active{Vector(shape.all.last), Vector(shape.all.last)};
    for (Index i : shape.all)
      std::tie(active.held[i], active.paying[i]) = held_and_paying(problem, at, i, margin);
    return active;
  }

  // The two sides of a fixed limit count as one.
  Mask agrees(const Problem& problem, Index i, std::pair<Pack, Pack> other) const {
    const Mask both_fixed = problem.limits[i].is_fixed() & (held[i] * other.first != 0);
    return ((held[i] == other.first) | both_fixed) & (paying[i] == other.second);
  }

  Mask equals(const ActiveSet& other, const Problem& problem) const {
    return problem.shape().all.all(
        [&](Index i) { return agrees(problem, i, {other.held[i], other.paying[i]}); });
  }

  // Whether this is the iterate's active set, with no limit within `margin` of a change.
  Mask is_strict(const Problem& problem, const Iterate& at, Pack margin) const {
    return problem.changeable().all([&](Index i) {
      return agrees(problem, i, held_and_paying(problem, at, i, margin)) &
             agrees(problem, i, held_and_paying(problem, at, i, -margin));
    });
  }

  // The system's a and d, with a proximal weight on what is left to solve for.
  Vector diagonal(const Shape& shape, Pack weight) const {
    return shape.map([&](Index i) { return held[i] != 0 ? kFar : weight; },
                     [&](Index i) { return held[i] != 0 ? weight : kFar; });
  }

  // Whether the system leaves x or v to be solved for.
  Mask is_unknown(const Shape& shape, Index i) const {
    return shape.is_row(i) ? held[i] != 0 : held[i] == 0;
  }

  // The result need not be admissible: a wrong sign or a crossed bound corrects a guess.
  template <typename Solve>
  Iterate newton_step(const Problem& problem, const Point& point, Solve solve) const {
    const Shape& shape = problem.shape();
    const auto limit = [&](Index i) { return problem.limits[i].at(held[i]); };
    Iterate start = problem.evaluate(
        {shape.map(
             [&](Index i) { return held[i] != 0 ? limit(i) : point.x(i); },
             [&](Index i) { return held[i] != 0 ? point.v(i) : paying[i] * problem.penalty[i]; }),
         shape.map([&](Index i) { return held[i] != 0 ? point.z_box[i] : 0; }, zero)});
    const Vector change =
        solve(shape.map([&](Index i) { return -problem.dual_residual(start, i); },
                        [&](Index i) { return held[i] != 0 ? limit(i) - start.Cx(i) : 0; }));
    for (Index i : shape.all) start.xv[i] += is_unknown(shape, i) ? change[i] : 0;
    return balanced(problem, std::move(start.xv), held);
  }
};

inline void assign(Mask mask, ActiveSet& to, const ActiveSet& from) {
  assign(mask, to.held, from.held);
  assign(mask, to.paying, from.paying);
}

// The proximal weight starts safe for a singular system, and falls for an ill-conditioned one.
inline Iterate polish_step(const Problem& problem, const Point& point, const ActiveSet& active,
                           int number, Mask is_wanted) {
  const Scalar weight = kFloor * std::pow(by_precision(0.05, 0.4), Scalar(number));
  const Factor close =
      factor_closely(problem.kkt, active.diagonal(problem.shape(), splat(weight)), zero);
  return active.newton_step(
      problem, point, [&](const Vector& rhs) { return close.refine(rhs, is_wanted).solution; });
}

}  // namespace
}  // namespace unrolled_qp
