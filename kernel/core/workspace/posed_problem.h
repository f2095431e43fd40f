// One problem of a sequence, in the caller's units, with the termination test of every solve.
#pragma once

#include "../status/termination.h"

namespace unrolled_qp {
namespace {

class PosedProblem {
 public:
  PosedProblem(const Matrices& kkt, const Equilibration& equilibration, const GivenVectors& given,
               const DataArrays& data, Scalar eps_abs, Scalar eps_rel)
      : shape(kkt.shape),
        q(given.q),
        scaling(choose_scaling(kkt, equilibration, given)),
        scaled(scaled_around(Matrices(*kkt.tables), given, data, scaling)),
        tolerance(Tolerance::of(scaled, scaling, equilibration, splat(eps_abs), splat(eps_rel))),
        bounds(shape.map([&](Index i) {
          return scaled_range(given, i, splat(1)).without(scaling.is_void[i] != 0);
        })),
        stiffness(shape.map([&](Index i) { return multiplier_unit(i) * reciprocal(unit(i)); })),
        kkt_(kkt),
        given_(given),
        data_(data) {}

  // Of the value t = (x, Cx), and of its multiplier.
  Pack unit(Index i) const { return shape.is_row(i) ? reciprocal(scaling.DE[i]) : scaling.DE[i]; }
  Pack multiplier_unit(Index i) const { return reciprocal(scaling.cost * unit(i)); }

  Pack penalty(Index i) const { return scaled.penalty[i] < kFar ? given_.penalty[i] : kFar; }

  Pack value(const Iterate& at, Index i) const { return scaled.t(at, i); }
  Pack stationary_multiplier(const Iterate& at, Index i) const {
    return shape.is_row(i) ? at.v(i) : -(at.Px(i) + q[i] + at.Ctv(i));
  }

  Problem with_matrices() const { return unrolled_qp::scaled(kkt_, given_, data_, scaling); }

  // The factors are powers of two, so these are exactly the products of the scaled matrices.
  Iterate in_scaled_units(const Iterate& at) const {
    const auto of_gradient = [&](Index i) { return scaling.cost * scaling.DE[i]; };
    return {scaling.apply(shape, at),
            {shape.map([&](Index i) { return at.Px(i) * of_gradient(i); }, zero),
             shape.map([&](Index i) { return at.Ctv(i) * of_gradient(i); },
                       [&](Index i) { return at.Cx(i) * scaling.DE[i]; })}};
  }

  const Shape shape;
  const Vector& q;
  const Scaling scaling;
  const Problem scaled;  // without the values of its matrices
  const Tolerance tolerance;
  const Buffer<Range> bounds;
  const Vector stiffness;

 private:
  const Matrices& kkt_;
  const GivenVectors& given_;
  const DataArrays& data_;
};

}  // namespace
}  // namespace unrolled_qp
