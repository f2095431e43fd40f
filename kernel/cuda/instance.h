// The solver on a GPU, for one PRECISION. Follows kernel/core/instances/instance.h.
#pragma once

#define IN_WARP
#define BATCHED false  // a problem may have several lanes

#include "../core/derivative/vjp.h"
#include "../core/engine/solve.h"
#include "launch.h"

namespace unrolled_qp {
namespace {

constexpr int kWarpSize = 32;
constexpr int kWarpsPerMultiprocessor = 16;  // which leaves each thread 128 registers

DEVICE void work(const SolveCall& call, Group& group, Counters& counters) {
  const Deadline deadline(call.in.time_limit, counters.start_time);
  while (group.take_next()) {
    // A problem that another solver hands over may have its answer already.
    if (call.batch.count > 1 && deadline.has_passed() &&
        !any(group.integer(call.in.iterations) > 0)) {
      report_unstarted(call, group);
      continue;
    }
    const Checked matrices(call.structure, group, call.in.data);
    const Solve solve(call, deadline, group, matrices);
    Progress best = solve.run_primary([](Integer, Pack) {});
    const Mask is_open = solve.is_open(best);
    solve.finish(std::move(best), is_open);
  }
}

DEVICE void work(const VjpCall& call, Group& group, Counters&) {
  while (group.take_next()) Vjp(call, group).run();
}

template <typename Call>
__global__ void __launch_bounds__(kWarpSize, kWarpsPerMultiprocessor)
    run(const __grid_constant__ Call call, const Launch launch) {
  char* const own = launch.memory + blockIdx.x * launch.bytes_per_warp;
  Pool::of_warp().reset(own + sizeof(Counters), launch.bytes_per_warp - sizeof(Counters));
  Group group(call.batch, launch.counters()->next_problem);
  work(call, group, *launch.counters());
}

}  // namespace

template <typename Real, typename Call>
cudaError_t start(const Call& call, const Launch& launch, cudaStream_t stream) {
  static_assert(sizeof call + sizeof launch <= 4096, "the most that older devices pass");
  if (const cudaError_t error = cudaMemsetAsync(launch.counters(), 0, sizeof(Counters), stream))
    return error;
  void* arguments[] = {const_cast<Call*>(&call), const_cast<Launch*>(&launch)};
  const dim3 warp(launch.threads_per_problem, launch.problems_per_warp);
  return cudaLaunchKernel(run<Call>, dim3(launch.warps), warp, arguments, 0, stream);
}

template cudaError_t start<Scalar>(const SolveCall&, const Launch&, cudaStream_t);
template cudaError_t start<Scalar>(const VjpCall&, const Launch&, cudaStream_t);

}  // namespace unrolled_qp
