// Checking certificates of infeasibility and unboundedness. Follows engine/status/certificates.py.
#pragma once

#include "termination.h"

namespace unrolled_qp {
namespace {

struct Proof {
  Point point;
  Mask holds;
};

// Without the entries below that share of the largest.
inline Vector cleaned(const Shape& shape, const Vector& vector, Scalar noise) {
  const Pack least = noise * shape.all.largest([&](Index i) { return abs(vector[i]); });
  return shape.map([&](Index i) { return abs(vector[i]) > least ? vector[i] : 0; });
}

// Whether the terms sum to less than zero, by more than rounding explains.
template <typename Term>
Mask is_negative(const Shape& shape, Term term, const Vector& proof, const Tolerance& tolerance) {
  const Pack margin = shape.all.sum([&](Index i) {
    return kCertificateAccuracy * abs(term(i)) +
           kNegligibleShare * abs(proof[i]) * tolerance.residual[i];
  });
  return shape.all.sum(term) < -margin;
}

struct Multipliers {
  Point point;
  Products sum, size;  // C'v, and the largest term in each of its entries
  Mask is_stationary;  // C'v + z_box = 0
  Mask separates;      // the multipliers times their bounds sum to less than zero

  Multipliers(const Problem& problem, const Vector& v, const Tolerance& tolerance) {
    const Shape& shape = problem.shape();
    point.xv = shape.map(zero, [&](Index i) { return problem.bounds[i].admissible(v[i]); });
    sum = problem.kkt.multiply(point.xv);
    size = problem.kkt.largest_terms(point.xv);
    const auto cancels = [&](Index i) {
      return abs(sum.Ctv(i)) <= kCertificateAccuracy * size.Ctv(i);
    };
    point.z_box = shape.map(
        [&](Index i) { return cancels(i) ? 0 : problem.bounds[i].admissible(-sum.Ctv(i)); }, zero);
    is_stationary =
        shape.variables.all([&](Index i) { return cancels(i) | (point.z_box[i] != 0); });
    const auto term = [&](Index i) {
      return problem.bounds[i].support(problem.multiplier(point, i));
    };
    separates = is_negative(shape, term, point.xv, tolerance);
  }

  // The least relative change of v that cancels C'v wherever no bound can.
  Vector corrected(const Problem& problem) const {
    const Shape& shape = problem.shape();
    const auto if_must_cancel = [&](Index i, Pack value) {
      return (point.z_box[i] == 0) & (size.Ctv(i) > 0) ? value / size.Ctv(i) : 0;
    };
    const Matrices relative = problem.kkt.scaled(
        shape.map([&](Index i) { return if_must_cancel(i, splat(kVanishingRoot)); },
                  [&](Index i) { return abs(point.v(i)) / kVanishingRoot; }));
    const Vector change =
        factor_data_dependent(relative, shape.filled(splat(kFarkasRegularisation * kEps), splat(1)),
                              zero)
            .substitute(shape.map([&](Index i) { return if_must_cancel(i, -sum.Ctv(i)); }, zero));
    return shape.map(zero, [&](Index i) {
      const Pack kept = 1 + sign(point.v(i)) * change[i];
      return kept > kFarkasLeastShare ? kept * point.v(i) : 0;
    });
  }
};

// Multipliers made from the point's, and whether they are a Farkas certificate for the hard rows.
inline Proof farkas(const Problem& problem, const Point& point, const Tolerance& tolerance,
                    Mask is_wanted) {
  const Shape& shape = problem.shape();
  Vector v = shape.map(
      zero, [&](Index i) { return is_wanted & (problem.penalty[i] == kFar) ? point.v(i) : 0; });
  v = cleaned(shape, v, kCertificateAccuracy / kFarkasNoiseMargin);
  for (int attempts_left = kFarkasCorrections;; --attempts_left) {
    const Multipliers found(problem, v, tolerance);
    const Mask is_promising = found.separates & ~found.is_stationary;
    if (!any(is_promising) || attempts_left == 0) {
      return {found.point, found.is_stationary & found.separates};
    }
    assign(is_promising, v, found.corrected(problem));
  }
}

inline Mask is_ray(const Problem& problem, const Vector& ray, const Tolerance& tolerance) {
  const Shape& shape = problem.shape();
  const Products sum = problem.kkt.multiply(ray), size = problem.kkt.largest_terms(ray);
  const auto drift = [&](Index i) {
    const Pack distance = abs(sum.Cx(i) - problem.bounds[i].recession().clip(sum.Cx(i)));
    return distance > kCertificateAccuracy * size.Cx(i) ? distance : 0;
  };
  const auto slope = [&](Index i) {
    return shape.is_row(i) ? problem.penalty[i] * drift(i) : problem.q[i] * ray[i];
  };
  return shape.variables.all([&](Index i) {
    return abs(sum.Px(i)) <= kCertificateAccuracy * size.Px(i);
  }) & shape.rows.all([&](Index i) { return (drift(i) == 0) | (problem.penalty[i] != kFar); }) &
         is_negative(shape, slope, ray, tolerance);
}

// A direction made from the point's x, and whether the cost falls along it for ever.
inline Proof descent_ray(const Problem& problem, const Point& point, const Tolerance& tolerance,
                         Mask is_wanted) {
  const Shape& shape = problem.shape();
  const Vector x =
      shape.map([&](Index i) { return problem.bounds[i].recession().clip(point.x(i)); }, zero);
  Proof proof{Point::zero(shape), kFalse};
  // Noise where the ray should have a zero spoils the proof, and its level is not known.
  for (Scalar noise = kEps; noise < kRayLargestNoise && any(is_wanted &= ~proof.holds);
       noise *= kRayNoiseGrowth) {
    assign(is_wanted, proof.point.xv, cleaned(shape, x, noise));
    proof.holds |= is_wanted & is_ray(problem, proof.point.xv, tolerance);
  }
  return proof;
}

}  // namespace
}  // namespace unrolled_qp
