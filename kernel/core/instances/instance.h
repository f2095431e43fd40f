// The solver for one PRECISION and BATCHED. Each other file here compiles it for one pair.
#pragma once

#include <optional>

#include "../derivative/vjp.h"
#include "../engine/solve.h"
#include "../engine/stragglers.h"

namespace unrolled_qp {

template <>
void Instance<Scalar, BATCHED>::work(const SolveCall& call) {
  const DataArrays& data = call.in.data;
  const Deadline never;
  const Deadline& deadline = call.deadline ? *call.deadline : never;
  const Deadline::Watch watch(deadline);
  std::optional<Checked> matrices;
  Group last(call.batch);
  const auto solve_for = [&](const Group& group) {
    const auto is_known = [&](const Array& matrix) { return group.has_values_of(last, matrix); };
    if (!matrices || !is_known(data.P) || !is_known(data.G) || !is_known(data.A)) {
      matrices.emplace(call.structure, group, data);
    }
    last = group;
    return Solve(call, deadline, group, *matrices);
  };

  Stragglers stragglers(call.batch);
  const auto finish_stragglers = [&] {
    solve_for(stragglers.group).finish(std::move(stragglers.progress), kTrue);
    stragglers.group = Group(call.batch);
  };
  for (Group group(call.batch); group.take_next();) {
    if (call.batch.count > 1 && deadline.has_passed()) {
      if (deadline.was_interrupted()) return;
      // A problem that another solver hands over may have its answer already.
      if (!any(group.integer(call.in.iterations) > 0)) {
        report_unstarted(call, group);
        continue;
      }
    }
    const Solve solve = solve_for(group);
    Progress best = solve.run_primary([&](Integer steps, Pack error) {
      const Array& errors = call.trace.errors;
      for (int problem = 0; errors && problem < group.size(); ++problem) {
        if (steps[problem] < errors.length)
          group.values<float>(errors, problem)[steps[problem]] = error[problem];
      }
    });
    const Mask is_open = solve.is_open(best);
    if (!any(is_open) || !Stragglers::are_few(is_open)) {
      solve.finish(std::move(best), is_open);
      continue;
    }
    solve.finish(best, kFalse);
    for (int problem = 0; problem < group.size(); ++problem) {
      if (is_open[problem]) stragglers.add(group, best, problem);
      if (stragglers.group.size() == kProblems) finish_stragglers();
    }
  }
  if (stragglers.group.size() > 0) finish_stragglers();
}

template <>
void Instance<Scalar, BATCHED>::work(const VjpCall& call) {
  for (Group group(call.batch); group.take_next();) Vjp(call, group).run();
}

}  // namespace unrolled_qp
