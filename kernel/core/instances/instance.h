// The solver for one PRECISION and BATCHED. Each other file here compiles it for one pair.
#pragma once

#include "../derivative/vjp.h"
#include "../engine/solve.h"

namespace unrolled_qp {

template <>
void Instance<Scalar, BATCHED>::work(const SolveCall& call) {
  const DataArrays& data = call.in.data;
  std::optional<Checked> matrices;
  for (Group group(call.batch), last = group; group.take_next(); last = group) {
    const auto is_known = [&](const Array& matrix) { return group.has_values_of(last, matrix); };
    if (!matrices || !is_known(data.P) || !is_known(data.G) || !is_known(data.A)) {
      matrices.emplace(call.structure, group, data);
    }
    Solve(call, group, *matrices).run();
  }
}

template <>
void Instance<Scalar, BATCHED>::work(const VjpCall& call) {
  for (Group group(call.batch); group.take_next();) Vjp(call, group).run();
}

}  // namespace unrolled_qp
