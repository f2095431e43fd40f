// The active-set method's pass over a batch.
#define PRECISION float64
#define BATCHED false
#include "../simd/denormals.h"
#include "../workspace/batch_solver.h"
#include "../workspace/pilots.h"

namespace unrolled_qp {

namespace {

// Each thread finds this out for itself, and the first pilot usually shows it.
bool solves_some_pilot(BatchSolver& solver, Group& group, const SolveCall& call) {
  const Members pilots = evenly_spaced(call.batch.listed, call.batch.wanted(), kPilots);
  Batch batch{call.batch.rank, call.batch.count};
  std::copy_n(call.batch.shape, batch.rank, batch.shape);
  batch.restrict_to(pilots.data(), pilots.size());
  for (group = Group(batch); group.take_next();) {
    if (solver.solve(*call.deadline, /*reports=*/false).is_solved) return true;
  }
  return false;
}

}  // namespace

bool ActiveSetPass::suits(const SolveCall& call) {
  if (call.in.usual_steps || shares_matrices(call)) return true;
  return call.batch.count >= kLeastSharers && KeptData::prefers_dense(call.structure) &&
         call.structure.system.factor.entries() >= kLeastDenseEntries;
}

bool ActiveSetPass::shares_factor(const SolveCall& call) const {
  return start == kGivenStart && shares_matrices(call);
}

void ActiveSetPass::work(const SolveCall& call, ActiveSetAttempt* attempts) const {
  const WithoutDenormals rounding;
  const Deadline::Watch watch(*call.deadline);
  Group group(call.batch);
  if (!group.take_next()) return;
  BatchSolver solver(call, group, *this);
  if (start == kGivenStart && call.batch.wanted() >= int64_t{kLeastForPilots}) {
    const Group first = group;
    if (!solves_some_pilot(solver, group, call)) return;
    group = first;
  }
  do {
    if (call.deadline->has_passed()) return;
    attempts[group.member()] = solver.solve(*call.deadline, /*reports=*/true);
  } while (group.take_next());
}

double step_work(const Structure& structure) {
  // The lanes update a long column in registers.
  const Columns& factor = structure.system.factor;
  const bool is_dense = KeptData::prefers_dense(structure);
  return step_work_of(structure) - is_dense * (1 - 1 / kVectorSpeed) * elimination_work(factor);
}

}  // namespace unrolled_qp
