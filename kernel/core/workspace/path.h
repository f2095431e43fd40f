// The way from a working set that is nearly right to the one that is, an exchange at a time.
//
// The found numbers move along `end + share * offset`, as the share falls from one to zero. They
// start within their limits, as the solution of a nearby problem. Each time that one meets a limit
// it is exchanged, which bends the path. The last end solves the problem itself. This is the
// parametric method of Ferreau, Bock and Diehl ("An Online Active Set Strategy to Overcome the
// Limitations of Explicit MPC").
//
// Without a nearby problem, the dual method of Goldfarb and Idnani takes fewer exchanges ("A
// Numerically Stable Dual Method for Solving Strictly Convex Quadratic Programs"). Only multipliers
// can stop its path, and from each end it makes the most violated constraint active.
#pragma once

#include "tableau.h"
#include "working_set.h"

namespace unrolled_qp {
namespace {

class Path {
 public:
  // `crossing` is how far, in equilibrated units, the end may lie beyond a limit.
  Path(const PosedProblem& problem, WorkingSet& set, Scalar crossing, bool is_dual)
      : problem_(problem),
        shape_(problem.shape),
        set_(set),
        crossing_(crossing),
        is_dual_(is_dual) {}

  const Vector& end() const { return end_; }

  void aim_at(Vector end) {
    end_ = std::move(end);
    limits_ = shape_.map([&](Index i) { return set_.limits(problem_, i); });
    allowed_ = shape_.map([&](Index i) { return crossing_ * unit(i); });
  }

  // 1 where the end is above its limits, and -1 where it is below them.
  Pack crossed(Index i) const { return abs(gap(i)) > allowed_[i] ? -sign(gap(i)) : 0; }

  // A number that starts beyond a limit is mirrored in it.
  void start_near(const Vector& found) {
    offset_ = shape_.map([&](Index i) {
      const auto [lower, upper] = limits_[i];
      const Pack turns = real(shape_.number(i)) * kGoldenRatio;
      const Pack margin = kStartMargin * unit(i) * (2 + turns - nearest_whole(turns));
      Pack start = found[i];
      start = start < lower + margin ? lower + max(lower - start, margin) : start;
      start = start > upper - margin ? upper - max(start - upper, margin) : start;
      return (start > lower ? start : (lower + upper) / 2) - end_[i];
    });
    share_ = 1;
  }

  // Goes on to the first limit in the way, and says whether there is one.
  bool meets_limit() {
    const Scalar last = is_dual_ ? 1 : share_;
    share_ = choose_largest([&](Index i) {
      const Pack at = gap(i) / offset_[i];
      const Mask stops = (abs(gap(i)) > allowed_[i]) & (is_dual_ ? set_.is_active(i) : kTrue);
      // One that rounding has put beyond its limit is met at once.
      return stops ? (at > 0 ? min(at, last) : last) : 0;
    });
    if (share_ > 0 || !is_dual_) return share_ > 0;
    return choose_largest([&](Index i) {
             return abs(gap(i)) > allowed_[i] ? abs(gap(i)) * reciprocal(problem_.unit(i)) : 0;
           }) > 0;
  }

  // Exchanges the variable or row whose limit was met.
  void bend(Tableau& tableau) {
    const auto [pack, lane] = Place(shape_, met_);
    const auto [column, pivot] = tableau.exchange(met_, problem_.stiffness);
    const Scalar of_end = gap(pack)[lane] / pivot;
    // The parametric path keeps the number at its limit. The dual one starts anew from here.
    const Scalar of_offset = is_dual_ ? -of_end : -offset_[pack][lane] / pivot;
    const Scalar kept = is_dual_ ? share_ : 1;
    Pack direction{};
    direction[lane] = crossed(pack)[lane];
    for (Index i : shape_.all) {
      end_[i] += of_end * column[i];
      offset_[i] = kept * offset_[i] + of_offset * column[i];
    }
    end_[pack][lane] = set_.given(problem_, pack)[lane] + of_end;
    offset_[pack][lane] = of_offset;
    set_.climb(problem_, pack, direction);
    limits_[pack] = set_.limits(problem_, pack);
    allowed_[pack] = crossing_ * unit(pack);
  }

  // The found numbers where the path has got to.
  Vector position() const {
    return shape_.map([&](Index i) { return limits_[i].clip(end_[i] + share_ * offset_[i]); });
  }

 private:
  static Pack nearest_whole(Pack value) { return (value + 3 / (2 * kEps)) - 3 / (2 * kEps); }

  Pack gap(Index i) const { return limits_[i].clip(end_[i]) - end_[i]; }

  // Makes `met_` the variable or row with the largest positive score, and returns that or zero.
  template <typename Score>
  Scalar choose_largest(Score score) {
    Pack largest{};
    Integer where{};
    for (Index i : shape_.all) {
      const Pack own = score(i);
      where = own > largest ? whole(i) : where;
      largest = max(largest, own);
    }
    int best = 0;
    for (int lane = 1; lane < kWidth; ++lane) best = largest[lane] > largest[best] ? lane : best;
    met_ = where[best] * kWidth + best - Place::padding(shape_);
    return largest[best];
  }

  Pack unit(Index i) const {
    return set_.is_active(i) ? problem_.multiplier_unit(i) : problem_.unit(i);
  }

  const PosedProblem& problem_;
  const Shape shape_;
  WorkingSet& set_;
  const Scalar crossing_;
  const bool is_dual_;
  Vector end_, offset_, allowed_;
  Buffer<Range> limits_;
  Scalar share_ = 1;
  Index met_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
