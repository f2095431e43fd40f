// Where a solve starts. Follows engine/core/preparation.py.
#pragma once

#include "reporting.h"

namespace unrolled_qp {
namespace {

DEVICE_CALL inline Iterate read_start(const Problem& problem, const Scaling& scaling,
                                      const Group& group, const PointArrays& start) {
  const Shape& shape = problem.shape();
  if (!start.x && !problem.has_bounds)
    return {Point::zero(shape), {shape.filled(0), shape.filled(0)}};
  Point point = scaling.apply(shape, read_point(shape, problem.inequalities, group, start));
  // A warm start is only a hint, so one left by a failed solve does no harm.
  for (Vector* vector : {&point.xv, &point.z_box}) {
    for (Index i : shape.all) (*vector)[i] = is_finite((*vector)[i]) ? (*vector)[i] : 0;
  }
  return problem.evaluate(problem.admissible(point));
}

// Such a start has NaN for x. Its multipliers are numbers, unlike those that a failed solve leaves.
DEVICE inline Mask is_only_active_set(const Group& group, const PointArrays& start) {
  const Pack x = group.number(start.x);
  return (x != x) & is_finite(group.number(start.z_box));
}

// For the problems of a batch that no time is left for. They are neither checked nor scaled, which
// would cost as much as several steps.
DEVICE inline void report_unstarted(const SolveCall& call, const Group& group) {
  const GivenMatrices matrices(call.structure, group, call.in.data);
  const Shape& shape = matrices.kkt.shape;
  const GivenVectors given(shape, group, call.in.data);
  const Scaling none{shape.filled(1), splat(1), splat(1), shape.filled(0)};
  const Problem problem = scaled(matrices.kkt, given, call.in.data, none);
  const Report report{call.out, group, problem, none};
  report.write_iterate(read_start(problem, none, group, call.in.start), given.offset, kTrue);
  report.write_outcome(whole(kTimeLimit), group.integer(call.in.iterations), kFalse);
  report.write_no_certificate();
  report.write_scaling();
  group.write_number<bool>(call.out.reliable_gradient, kFalse);
}

}  // namespace
}  // namespace unrolled_qp
