// Writing a group's results in the caller's units. Follows engine/core/reporting.py.
#pragma once

#include "../problem/scaling.h"

namespace unrolled_qp {
namespace {

struct Report {
  const SolveOutputs& out;
  const Group& group;
  const Problem& problem;
  const Scaling& scaling;

  DEVICE_CALL void write_iterate(const Iterate& at, Pack offset, Mask is_valid) const {
    const Shape& shape = problem.shape();
    Point point = scaling.undo(shape, at);
    if (any(~is_valid)) assign(~is_valid, point, Point::zero(shape));
    write_point(shape, problem.inequalities, group, out.point, point);

    const Pack cost =
        shape.variables.sum([&](Index i) { return at.x(i) * (at.Px(i) / 2 + problem.q[i]); });
    const Pack violation = shape.rows.sum(
        [&](Index i) { return abs(problem.primal_residual(at, i)) * reciprocal(scaling.DE[i]); });
    constexpr Scalar kNaN = std::numeric_limits<Scalar>::quiet_NaN();
    group.write_number(out.objective, is_valid ? cost / scaling.cost + offset : kNaN);
    group.write_number(out.violation, is_valid ? violation : kNaN);
  }

  DEVICE_CALL void write_outcome(Integer status, Integer iterations, Mask used_fallback) const {
    group.write_number<int32_t>(out.status, status);
    group.write_number<int32_t>(out.iterations, iterations);
    group.write_number<bool>(out.used_fallback, used_fallback);
  }

  DEVICE_CALL void write_no_certificate() const {
    const PointArrays& proof = out.certificate;
    for (const Array* array : {&proof.x, &proof.z, &proof.y, &proof.z_box}) group.clear(*array);
  }

  DEVICE_CALL void write_scaling() const {
    const Shape& shape = problem.shape();
    group.write(out.scaling.D, shape.entries(scaling.DE));
    group.write(out.scaling.E, shape.entries(scaling.DE) + shape.n);
    group.write_number(out.scaling.cost, scaling.cost);
    group.write_number(out.scaling.shrinkage, scaling.shrinkage);
    group.write<bool>(out.scaling.is_void, shape.entries(scaling.is_void) + shape.n);
  }
};

}  // namespace
}  // namespace unrolled_qp
