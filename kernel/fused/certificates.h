// Checking proofs of infeasibility and unboundedness. Follows engine/certificates.py.
#pragma once

#include "termination.h"

namespace unrolled_qp {
namespace {

constexpr Scalar kProofAccuracy = by_precision(1e-12, 4e-6);
constexpr Scalar kVanishing = by_precision(0x1p-64, 0x1p-32);  // a root that makes P negligible

struct Proof {
  Point point;
  Mask holds;
};

// Without the entries below that share of the largest.
inline Vector cleaned(const Shape& shape, const Vector& vector, Scalar noise) {
  const Pack least = noise * shape.all.largest([&](Index i) { return abs(vector[i]); });
  return shape.map([&](Index i) { return abs(vector[i]) > least ? vector[i] : 0; });
}

// A fault below a thousandth of the tolerance is the data's rounding, and is never reported.
template <typename Term>
Mask is_negative(const Shape& shape, Term term, const Vector& proof, const Tolerance& tolerance) {
  const Pack margin = shape.all.sum([&](Index i) {
    return kProofAccuracy * abs(term(i)) + Scalar(1e-3) * abs(proof[i]) * tolerance.residual[i];
  });
  return shape.all.sum(term) < -margin;
}

struct Multipliers {
  Point point;
  Products sum, size;  // C'v, and the largest term in each of its entries
  Mask balances;       // C'v + z_box = 0
  Mask separates;      // the limits at which they push sum to less than zero

  Multipliers(const Problem& problem, const Vector& v, const Tolerance& tolerance) {
    const Shape& shape = problem.shape();
    point.xv = shape.map(zero, [&](Index i) { return problem.limits[i].admissible(v[i]); });
    sum = problem.kkt.multiply(point.xv);
    size = problem.kkt.largest_terms(point.xv);
    const auto cancels = [&](Index i) { return abs(sum.Ctv(i)) <= kProofAccuracy * size.Ctv(i); };
    point.z_box = shape.map(
        [&](Index i) { return cancels(i) ? 0 : problem.limits[i].admissible(-sum.Ctv(i)); }, zero);
    balances = shape.variables.all([&](Index i) { return cancels(i) | (point.z_box[i] != 0); });
    const auto term = [&](Index i) {
      return problem.limits[i].support(problem.multiplier(point, i));
    };
    separates = is_negative(shape, term, point.xv, tolerance);
  }

  // The least relative change of v that cancels C'v wherever no bound can.
  Vector balanced(const Problem& problem) const {
    const Shape& shape = problem.shape();
    const auto if_loose = [&](Index i, Pack value) {
      return (point.z_box[i] == 0) & (size.Ctv(i) > 0) ? value / size.Ctv(i) : 0;
    };
    const Matrices relative =
        problem.kkt.scaled(shape.map([&](Index i) { return if_loose(i, splat(kVanishing)); },
                                     [&](Index i) { return abs(point.v(i)) / kVanishing; }));
    const Vector change =
        factor_closely(relative, shape.filled(splat(100 * kEps), splat(1)), zero)
            .substitute(shape.map([&](Index i) { return if_loose(i, -sum.Ctv(i)); }, zero));
    return shape.map(zero, [&](Index i) {
      const Pack kept = 1 + sign(point.v(i)) * change[i];
      return kept > Scalar(1e-3) ? kept * point.v(i) : 0;
    });
  }
};

// Multipliers made from the point's, and whether they prove that the hard rows conflict.
inline Proof farkas(const Problem& problem, const Point& point, const Tolerance& tolerance,
                    Mask is_wanted) {
  const Shape& shape = problem.shape();
  Vector v = shape.map(
      zero, [&](Index i) { return is_wanted & (problem.penalty[i] == kFar) ? point.v(i) : 0; });
  v = cleaned(shape, v, kProofAccuracy / 10);
  for (int attempts_left = 20;; --attempts_left) {
    const Multipliers found(problem, v, tolerance);
    const Mask is_promising = found.separates & ~found.balances;
    if (!any(is_promising) || attempts_left == 0) {
      return {found.point, found.balances & found.separates};
    }
    assign(is_promising, v, found.balanced(problem));
  }
}

inline Mask is_ray(const Problem& problem, const Vector& ray, const Tolerance& tolerance) {
  const Shape& shape = problem.shape();
  const Products sum = problem.kkt.multiply(ray), size = problem.kkt.largest_terms(ray);
  const auto drift = [&](Index i) {
    const Pack distance = abs(sum.Cx(i) - problem.limits[i].recession().clip(sum.Cx(i)));
    return distance > kProofAccuracy * size.Cx(i) ? distance : 0;
  };
  const auto slope = [&](Index i) {
    return shape.is_row(i) ? problem.penalty[i] * drift(i) : problem.q[i] * ray[i];
  };
  return shape.variables.all([&](Index i) {
    return abs(sum.Px(i)) <= kProofAccuracy * size.Px(i);
  }) & shape.rows.all([&](Index i) { return (drift(i) == 0) | (problem.penalty[i] != kFar); }) &
         is_negative(shape, slope, ray, tolerance);
}

// A direction made from the point's x, and whether the cost falls along it for ever.
inline Proof descent_ray(const Problem& problem, const Point& point, const Tolerance& tolerance,
                         Mask is_wanted) {
  const Shape& shape = problem.shape();
  const Vector x =
      shape.map([&](Index i) { return problem.limits[i].recession().clip(point.x(i)); }, zero);
  Proof proof{Point::zero(shape), kFalse};
  // Noise where the ray should have a zero spoils the proof, and its level is not known.
  for (Scalar noise = kEps; noise < Scalar(0.01) && any(is_wanted &= ~proof.holds); noise *= 30) {
    assign(is_wanted, proof.point.xv, cleaned(shape, x, noise));
    proof.holds |= is_wanted & is_ray(problem, proof.point.xv, tolerance);
  }
  return proof;
}

}  // namespace
}  // namespace unrolled_qp
