// The QPs of one nonlinear solve, each of which starts from the iterate's active set. Those that
// block steps do not solve share a workspace.
#pragma once

#include "../workspace.h"
#include "../workspace/pause.h"
#include "block_steps.h"
#include "termination.h"

namespace unrolled_qp::sqp {

// Between the order of `Program` and that of the caller and the QP.
inline Values gathered(const Values& values, const Table& places) {
  return tabulate(places.size, [&](Index i) { return values[places[i]]; });
}

inline Values scattered(const Values& values, const Table& places) {
  Values result(places.size);
  for (Index i = 0; i < places.size; ++i) result[places[i]] = values[i];
  return result;
}

inline Point gathered(const Point& point, const Program& program) {
  return {gathered(point.x, program.variables), gathered(point.v, program.rows),
          gathered(point.z_box, program.variables)};
}

inline Point scattered(const Point& point, const Program& program) {
  return {scattered(point.x, program.variables), scattered(point.v, program.rows),
          scattered(point.z_box, program.variables)};
}

class Subproblems {
 public:
  Subproblems(const Model& model, const Structure& structure, const WeightArrays& weights,
              Tolerance tolerance, const Deadline& deadline)
      : model_(model), structure_(structure), weights_(weights), deadline_(deadline) {
    const Settings& given = model.program.settings;
    settings_.has_primary = settings_.falls_back = given.hidden_units > 0;
    settings_.budget = given.budget, settings_.max_iter = given.qp_max_iter;
    settings_.patience = given.patience, settings_.fallback_patience = given.fallback_patience;
    settings_.eps_abs = kSubproblemTolerance * tolerance.eps_abs;
    settings_.eps_rel = kSubproblemTolerance * tolerance.eps_rel;
  }

  // The end of the step, with its multipliers.
  Point solve(const Point& here, const QuadraticModel& local, const Values& convex,
              const Values& penalty_weights, double cost_scale) {
    if (block_steps_.is_over()) {
      BlockSteps method(model_, here, local, convex, penalty_weights, cost_scale);
      std::optional<Point> found = method.run();
      steps += method.steps, block_steps_.note(found.has_value());
      if (found) return std::move(*found);
      // The workspace would change those limits one at a time.
      settings_.skips_active_set = method.least_crossed.value_or(0) > kMostExchanges;
    }
    // If the QP's numbers are out of range, there is no step.
    Point found{filled(model_.n, 0), filled(model_.m, 0), filled(model_.n, 0)};
    if (pose(here.x, local, convex, penalty_weights)) {
      const Point start = gathered({found.x, here.v, here.z_box}, model_.program);
      int32_t taken = 0;
      SolveOutputs out{arrays_of(found)};
      out.iterations = single(&taken, 1);
      workspace_->start_from(arrays_of(start));
      workspace_->solve(settings_, deadline_, out);
      steps += taken;
    }
    found = scattered(found, model_.program);
    return {plus(here.x, 1, found.x), std::move(found.v), std::move(found.z_box)};
  }

  int32_t steps = 0;

 private:
  PointArrays arrays_of(const Point& point) const {
    const Index n = model_.n, g = model_.inequalities;
    return {single(point.x.data(), n), single(point.v.data(), g),
            single(point.v.data() + g, model_.m - g), single(point.z_box.data(), n)};
  }

  bool pose(const Values& x, const QuadraticModel& local, const Values& convex,
            const Values& penalty_weights) {
    const Program& program = model_.program;
    const Sizes sizes = structure_.sizes(0);
    const Values P = gathered(convex, program.of_P), C = gathered(local.C, program.of_C);
    const Values q = gathered(local.gradient, program.variables);
    const Values limits = tabulate(sizes.m, [&](Index i) { return -local.rows[program.rows[i]]; });
    const Values lb = gathered(plus(model_.lower, -1, x), program.variables);
    const Values ub = gathered(plus(model_.upper, -1, x), program.variables);
    const Values penalty = gathered(penalty_weights, program.rows);
    const double offset = 0;

    DataArrays data;
    data.P = single(P.data(), sizes.stored_in_P), data.q = single(q.data(), sizes.n);
    data.G = single(C.data(), sizes.stored_in_G), data.h = single(limits.data(), sizes.g);
    data.A = single(C.data() + sizes.stored_in_G, sizes.stored_in_A);
    data.b = single(limits.data() + sizes.g, sizes.p);
    data.lb = single(lb.data(), sizes.n), data.ub = single(ub.data(), sizes.n);
    data.offset = single(&offset, 1), data.penalty = single(penalty.data(), sizes.m);
    if (workspace_) return workspace_->update(data);
    workspace_ = Workspace::make(structure_, weights_, {}, data, Workspace::kThreadsMemory);
    return workspace_ != nullptr;
  }

  const Model& model_;
  const Structure& structure_;
  const WeightArrays weights_;
  const Deadline& deadline_;
  Workspace::Settings settings_{};
  std::unique_ptr<Workspace> workspace_;
  Pause block_steps_;
};

}  // namespace unrolled_qp::sqp
