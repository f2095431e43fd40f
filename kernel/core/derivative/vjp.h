// The gradient of a solution: the transpose of engine/derivative's exact tangent.
//
// With K the system on the active set, a change of the data moves what is unknown by
// K^-1 (-d stationarity, -d (Cx - bound)). So one solve turns the cotangent of (x, v) into those of
// the two conditions, and each array's gradient is its share in them.
#pragma once

#include "../problem/scaling.h"
#include "linearisation.h"

namespace unrolled_qp {
namespace {

// In equilibrated units.
struct Cotangent {
  Point point;
  Pack objective;
  Vector violation;  // of each row
};

struct Adjoint {
  Vector of_conditions;  // of Px + q + C'v, then of Cx
  Vector of_fixed;       // of an x at its bound, and of a v at its penalty
};

DEVICE inline Adjoint adjoint(const Problem& problem, const Linearisation& on,
                              const Cotangent& given, Mask is_solved) {
  const Shape& shape = problem.shape();
  const ActiveSet& active = on.active;
  // z_box follows from stationarity, and a violation is a row's distance from its bound.
  Vector of_conditions =
      shape.map([&](Index i) { return active.side[i] != 0 ? -given.point.z_box[i] : 0; },
                [&](Index i) { return active.violated[i] * given.violation[i]; });
  const auto of_point = [&] {
    const Products sum = problem.kkt.multiply(of_conditions);
    return shape.map(
        [&](Index i) {
          const Pack of_cost = given.objective * (on.at.Px(i) + problem.q[i]);
          return given.point.x(i) + of_cost + sum.Px(i) + sum.Ctv(i);
        },
        [&](Index i) { return given.point.v(i) + sum.Cx(i); });
  };

  Vector rhs = of_point();
  for (Index i : shape.all) rhs[i] = active.is_unknown(shape, i) ? rhs[i] : 0;
  const Vector solved = solve_least_norm(on.system, rhs, is_solved);
  for (Index i : shape.all) of_conditions[i] -= active.is_unknown(shape, i) ? solved[i] : 0;

  // What is left of the point's cotangent belongs to the bounds and penalties that fix it.
  Vector left = problem.has_bounds || problem.has_penalty ? of_point() : std::move(rhs);
  return {std::move(of_conditions), std::move(left)};
}

class Vjp {
 public:
  DEVICE Vjp(const VjpCall& call, const Group& group)
      : call_(call),
        group_(group),
        shape_(call.structure.system.matrix.n, call.structure.system.matrix.m),
        g_(call.structure.inequalities),
        is_solved_(group.flag(call.in.is_solved)),
        scaling_(read_scaling()) {}

  DEVICE void run() const {
    const VjpInputs& in = call_.in;
    const Problem problem = scaled(GivenMatrices(call_.structure, group_, in.data).kkt,
                                   GivenVectors(shape_, group_, in.data), in.data, scaling_);
    const Iterate near =
        problem.evaluate(scaling_.apply(shape_, read_point(shape_, g_, group_, in.point)));
    Linearisation on(problem, near);
    on.converge(is_solved_);

    // A cotangent scales like the transpose of `undo`, which is diagonal.
    const Pack of_objective = group_.number(in.objective_cotangent),
               of_violation = group_.number(in.violation_cotangent);
    const Cotangent given{scaling_.undo(shape_, read_point(shape_, g_, group_, in.point_cotangent)),
                          of_objective / scaling_.cost, shape_.map([&](Index i) {
                            return of_violation * reciprocal(scaling_.DE[i]);
                          })};
    const Adjoint found = adjoint(problem, on, given, is_solved_);
    write_cost_and_matrices(found, scaling_.undo(shape_, on.at).xv, of_objective);
    write_bounds(found, on.active);
  }

 private:
  DEVICE Scaling read_scaling() const {
    const ScalingArrays& given = call_.in.scaling;
    Scaling scaling{shape_.filled(1), group_.number(given.cost), {}, shape_.filled(0)};
    group_.read(given.D, shape_.entries(scaling.DE));
    group_.read(given.E, shape_.entries(scaling.DE) + shape_.n);
    group_.read<bool>(given.is_void, shape_.entries(scaling.is_void) + shape_.n);
    return scaling;
  }

  // An unsolved problem has gradient zero, whatever NaN it holds.
  template <typename OfVariable, typename OfRow>
  DEVICE Vector if_solved(OfVariable of_variable, OfRow of_row) const {
    return shape_.map([&](Index i) { return is_solved_ ? of_variable(i) : 0; },
                      [&](Index i) { return is_solved_ ? of_row(i) : 0; });
  }

  DEVICE void write_cost_and_matrices(const Adjoint& found, Vector solution,
                                      Pack of_objective) const {
    const Vector& DE = scaling_.DE;
    of_objective = is_solved_ ? of_objective : 0;
    assign(~is_solved_, solution, shape_.filled(0));
    const Vector of_conditions =
        if_solved([&](Index i) { return found.of_conditions[i] * scaling_.cost * DE[i]; },
                  [&](Index i) { return found.of_conditions[i] * DE[i]; });
    const Vector of_q =
        shape_.map([&](Index i) { return of_conditions[i] + of_objective * solution[i]; });
    const Vector of_Px = shape_.map([&](Index i) { return (of_conditions[i] + of_q[i]) / 4; });

    const DataArrays& out = call_.out;
    group_.write(out.q, shape_.entries(of_q));
    group_.write_number(out.offset, of_objective);
    write_matrix(out.P, {0, shape_.n}, of_Px, solution);
    write_matrix(out.G, {shape_.n, shape_.n + g_}, of_conditions, solution);
    write_matrix(out.A, {shape_.n + g_, shape_.n + shape_.m}, of_conditions, solution);
  }

  // a b' + b a' on the pattern of some rows of [P; C].
  DEVICE void write_matrix(const Array& array, Span rows, const Vector& a, const Vector& b) const {
    if (!array) return;
    const Rows& pattern = call_.structure.system.matrix;
    const auto left = shape_.entries(a), right = shape_.entries(b);
    Buffer<Entry> values(array.length);
    const auto value = values.data();
    const Index first = pattern.starts[rows.first];
    each_entry(rows.last - rows.first, [&](Index row) {
      const Index i = rows.first + row;
      for (Index p : Span{pattern.starts[i], pattern.starts[i + 1]}) {
        value[p - first] =
            left[i] * right[pattern.columns[p]] + right[i] * left[pattern.columns[p]];
      }
    });
    group_.write(array, values.data());
  }

  // Each bound that is active or violated gets its share.
  DEVICE void write_bounds(const Adjoint& found, const ActiveSet& active) const {
    const Vector& DE = scaling_.DE;
    const Vector shares = if_solved([&](Index i) { return found.of_fixed[i] * reciprocal(DE[i]); },
                                    [&](Index i) { return -found.of_conditions[i] * DE[i]; });
    const auto write_side = [&](const Array& array, Span span, Scalar side, Index first) {
      if (!array) return;
      Vector own(shape_.all.last);
      for (Index i : span) own[i] = active.side[i] + active.violated[i] == side ? shares[i] : 0;
      group_.write(array, shape_.entries(own) + first);
    };
    const DataArrays& out = call_.out;
    write_side(out.lb, shape_.variables, -1, 0);
    write_side(out.ub, shape_.variables, 1, 0);
    write_side(out.h_lower, shape_.rows, -1, shape_.n);
    write_side(out.h, shape_.rows, 1, shape_.n);
    group_.write(out.b, shape_.entries(shares) + shape_.n + g_);
    if (!out.penalty) return;
    const Vector of_penalty = if_solved(zero, [&](Index i) {
      return active.violated[i] * found.of_fixed[i] * scaling_.cost * reciprocal(DE[i]);
    });
    group_.write(out.penalty, shape_.entries(of_penalty) + shape_.n);
  }

  const VjpCall& call_;
  const Group& group_;
  const Shape shape_;
  const Index g_;
  const Mask is_solved_;
  const Scaling scaling_;
};

}  // namespace
}  // namespace unrolled_qp
