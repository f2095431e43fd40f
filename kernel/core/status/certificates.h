// Checking certificates of infeasibility and unboundedness. Follows engine/status/certificates.py.
#pragma once

#include "termination.h"

namespace unrolled_qp {
namespace {

struct Proof {
  Point point;
  Mask holds;
};

constexpr Scalar kNoise = kCertificateAccuracy / kCertificateNoiseMargin;

// Whether the terms sum to less than zero, by more than rounding explains.
template <typename Term>
DEVICE Mask is_negative(const Shape& shape, Term term, const Vector& proof,
                        const Tolerance& tolerance) {
  const Pack margin = shape.all.sum([&](Index i) {
    const Pack allowed = shape.is_row(i) ? tolerance.residual[i] : tolerance.of_variable(i, kZero);
    return kCertificateAccuracy * abs(term(i)) + kNegligibleShare * abs(proof[i]) * allowed;
  });
  return shape.all.sum(term) < -margin;
}

struct Multipliers {
  Point point;
  Products sum, size;  // C'v, and the largest term in each of its entries
  Mask is_stationary;  // C'v + z_box = 0
  Mask separates;      // the multipliers times their bounds sum to less than zero

  DEVICE Multipliers(const Problem& problem, const Vector& v, const Tolerance& tolerance) {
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
  DEVICE Vector corrected(const Problem& problem) const {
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
DEVICE inline Proof farkas(const Problem& problem, const Point& point, const Tolerance& tolerance,
                           Mask is_wanted, const Deadline& deadline) {
  const Shape& shape = problem.shape();
  Vector v = shape.map(
      zero, [&](Index i) { return is_wanted & (problem.penalty[i] == kFar) ? point.v(i) : 0; });
  const Pack noise = kNoise * shape.rows.largest([&](Index i) { return abs(v[i]); });
  for (Index i : shape.rows) v[i] = abs(v[i]) > noise ? v[i] : 0;
  for (int attempts_left = kCertificateCorrections;; --attempts_left) {
    const Multipliers found(problem, v, tolerance);
    const Mask is_promising = found.separates & ~found.is_stationary;
    if (!any(is_promising) || attempts_left == 0 || deadline.has_passed()) {
      return {found.point, found.is_stationary & found.separates};
    }
    assign(is_promising, v, found.corrected(problem));
  }
}

struct Ray {
  Vector d;
  Products sum;
  Buffer<Mask> is_left;  // the rows that it leaves, though it should not
  Mask is_proof;
  Mask is_settled;  // it is a proof, or there is nothing to correct
  Pack slope;       // of the cost, without any penalty

  DEVICE Ray(const Problem& problem, const Vector& direction, const Tolerance& tolerance) {
    const Shape& shape = problem.shape();
    const auto cleaned = [&](Index i) {
      const Pack inside = problem.bounds[i].recession().clip(direction[i]);
      return abs(inside) > kNoise ? inside : 0;
    };
    d = shape.map(cleaned, zero);
    sum = problem.kkt.multiply(d);
    const Products size = problem.kkt.largest_terms(d);
    const Vector drift = shape.map(zero, [&](Index i) {
      const Pack distance = abs(sum.Cx(i) - problem.bounds[i].recession().clip(sum.Cx(i)));
      return distance > kCertificateAccuracy * size.Cx(i) ? distance : 0;
    });
    const auto is_hard = [&](Index i) { return problem.penalty[i] == kFar; };
    const auto term = [&](Index i) {
      return shape.is_row(i) ? problem.penalty[i] * drift[i] : problem.q[i] * d[i];
    };
    slope = shape.variables.sum(term);
    is_left = shape.map([&](Index i) {
      const Mask must_hold = is_hard(i) | (drift[i] < kRaySoftDrift) | (term(i) > -slope);
      return (drift[i] > 0) & must_hold;
    });
    const Mask is_flat = shape.variables.all(
        [&](Index i) { return abs(sum.Px(i)) <= kCertificateAccuracy * size.Px(i); });
    const Mask is_blocked = shape.rows.has([&](Index i) { return (drift[i] != 0) & is_hard(i); });
    is_proof = is_flat & ~is_blocked & is_negative(shape, term, d, tolerance);
    is_settled = is_proof | (is_flat & ~shape.rows.has([&](Index i) { return is_left[i]; }));
  }

  // The nearest direction with Pd = 0 that keeps its zeros, and runs along the active rows.
  DEVICE Vector projected(const Problem& problem, const Buffer<Mask>& is_active) const {
    const Shape& shape = problem.shape();
    const Vector curvature = problem.kkt.curvature();
    const Pack root = inverse_root(shape.variables.largest([&](Index i) { return curvature[i]; }));
    const Matrices kkt = problem.kkt.scaled(shape.filled(root, 1 / root));
    const auto of_variable = [&](Index i) {
      const Pack own = curvature[i] > 0 ? root * root * curvature[i] : 1;
      return d[i] == 0 ? kFar : kSingularRegularisation * own;
    };
    const auto of_row = [&](Index i) {
      return is_active[i] ? splat(kSingularRegularisation) : kFar;
    };
    const Vector change =
        factor_data_dependent(kkt, shape.map(of_variable, of_row), zero)
            .substitute(shape.map([&](Index i) { return -root * root * sum.Px(i); },
                                  [&](Index i) { return is_active[i] ? -sum.Cx(i) : 0; }));
    return shape.map([&](Index i) { return d[i] == 0 ? 0 : d[i] + change[i]; }, zero);
  }
};

// A direction made from the point's x, and whether the cost falls along it for ever.
DEVICE inline Proof descent_ray(const Problem& problem, const Point& point,
                                const Tolerance& tolerance, Mask is_wanted,
                                const Deadline& deadline) {
  const Shape& shape = problem.shape();
  Proof proof{Point::zero(shape), kFalse};
  if (!any(is_wanted)) return proof;
  const Pack unit = inverse(shape.variables.largest([&](Index i) { return abs(point.x(i)); }));
  Vector d = shape.map([&](Index i) { return unit * point.x(i); }, zero);
  // A correction would move a dear entry too, and so swamp the slope.
  const Pack dear =
      kRayDearCost * shape.variables.sum([&](Index i) { return abs(problem.q[i] * d[i]); });
  for (Index i : shape.variables) d[i] = problem.q[i] * sign(d[i]) > dear ? 0 : d[i];
  Buffer<Mask> is_active = shape.map([](Index) { return kFalse; });
  for (int corrections = 0;; ++corrections) {
    const Ray ray(problem, d, tolerance);
    assign(is_wanted, proof.point.xv, ray.d);
    proof.holds |= is_wanted & ray.is_proof;
    is_wanted &= ~ray.is_settled;
    if (corrections > 0) is_wanted &= ray.slope < 0;
    if (!any(is_wanted) || corrections == kCertificateCorrections || deadline.has_passed())
      return proof;
    for (Index i : shape.rows) is_active[i] |= ray.is_left[i];
    d = ray.projected(problem, is_active);
  }
}

}  // namespace
}  // namespace unrolled_qp
