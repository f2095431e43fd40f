// The solver for one SCALAR and SIDE_BY_SIDE. Each file in instances/ compiles it for one pair.
#pragma once

#include "pull_back.h"
#include "solve.h"

namespace unrolled_qp {

template <>
void Instance<SCALAR, SIDE_BY_SIDE>::work(const SolveCall& call) {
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
void Instance<SCALAR, SIDE_BY_SIDE>::work(const PullBackCall& call) {
  for (Group group(call.batch); group.take_next();) PullBack(call, group).run();
}

}  // namespace unrolled_qp
