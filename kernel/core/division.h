// How a front end divides a call's batch among SIMD lanes and threads.
//
// `share(threads, work)` is the front end's: it runs `work` on up to so many threads at once.
#pragma once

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

}  // namespace unrolled_qp
