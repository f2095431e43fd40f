// How a front end divides a call's batch among methods, SIMD lanes and threads.
//
// `share(threads, work)` is the front end's: it runs `work` on up to so many threads at once.
#pragma once

#include <cstring>
#include <type_traits>
#include <vector>

#include "call.h"
#include "simd/vectors.h"

namespace unrolled_qp {

template <typename Scalar, typename Call, typename Share>
void work_in_lanes(const Call& call, const Share& share) {
  const bool is_batched = call.batch.count > 1 && !call.structure.is_large();
  // Another thread pays only if it finds a whole group.
  share(call.batch.wanted() / (is_batched ? kVectorBytes / sizeof(Scalar) : 1), [&] {
    is_batched ? Instance<Scalar, true>::work(call) : Instance<Scalar, false>::work(call);
  });
}

// `vmap` passes a copy for each problem, even of a matrix that they all share.
template <typename Scalar>
void find_if_shared(Array& matrix) {
  const Scalar* first = static_cast<const Scalar*>(matrix.data);
  for (int64_t copy = 1; copy < matrix.count; ++copy) {
    if (std::memcmp(first, first + copy * matrix.length, matrix.length * sizeof(Scalar))) return;
  }
  if (matrix) matrix.count = 1;
}

// The active-set method goes first where it suits, and the lanes get the problems that it leaves.
template <typename Scalar, typename Share>
void solve_batch(SolveCall call, const Share& share) {
  const Array& flag = call.in.tries_active_set;
  const bool may_try = std::is_same_v<Scalar, double> && call.batch.count > 0 && flag.count == 1 &&
                       *static_cast<const bool*>(flag.data);
  if (may_try) {
    for (Array* matrix : {&call.in.data.P, &call.in.data.G, &call.in.data.A})
      find_if_shared<Scalar>(*matrix);
  }
  if (!may_try || !ActiveSetPass::suits(call)) return work_in_lanes<Scalar>(call, share);

  std::vector<ActiveSetAttempt> attempts(call.batch.count);
  // Each thread sets up a common factor of its own.
  share(call.batch.count / (shares_matrices(call) ? kLeastSharers : 1),
        [&] { ActiveSetPass::work(call, attempts.data()); });
  std::vector<int64_t> left;
  for (int64_t member = 0; member < call.batch.count; ++member) {
    if (!attempts[member].is_solved) left.push_back(member);
    if (call.trace.attempts) call.trace.attempts[member] = attempts[member];
  }
  if (left.empty()) return;
  call.batch.restrict_to(left.data(), left.size());
  work_in_lanes<Scalar>(call, share);
  for (int64_t member : left) {
    if (call.out.iterations)
      static_cast<int32_t*>(call.out.iterations.data)[member] += attempts[member].steps;
  }
}

}  // namespace unrolled_qp
