// The active-set method's pass over a batch.
#define PRECISION float64
#define BATCHED false
#include "../simd/denormals.h"
#include "../workspace/batch_solver.h"

namespace unrolled_qp {

bool ActiveSetPass::suits(const SolveCall& call) {
  if (call.in.usual_steps || shares_matrices(call)) return true;
  return call.batch.count >= kLeastSharers && KeptData::prefers_dense(call.structure) &&
         call.structure.system.factor.entries() >= kLeastDenseEntries;
}

void ActiveSetPass::work(const SolveCall& call, ActiveSetAttempt* attempts) {
  const WithoutDenormals rounding;
  const Deadline::Watch watch(*call.deadline);
  Group group(call.batch);
  if (!group.take_next()) return;
  BatchSolver solver(call, group);
  do {
    if (call.deadline->has_passed()) return;
    attempts[group.member()] = solver.solve(*call.deadline);
  } while (group.take_next());
}

double step_work(const Structure& structure) {
  // The lanes update a long column in registers.
  const Columns& factor = structure.system.factor;
  const bool is_dense = KeptData::prefers_dense(structure);
  return step_work_of(structure) - is_dense * (1 - 1 / kVectorSpeed) * elimination_work(factor);
}

}  // namespace unrolled_qp
