// The solver's interface on a GPU. Each launch solves a whole batch.
#pragma once

#include <cuda_runtime_api.h>

#include "../core/call.h"

namespace unrolled_qp {

// What all warps share. It starts as zeros.
struct Counters {
  unsigned long long next_problem, start_time;
  char padding[240];  // so that the arenas behind it keep the alignment of XLA's buffer
};

// Each warp takes groups of problems until none is left, so its memory serves any batch.
struct Launch {
  unsigned warps, problems_per_warp, threads_per_problem;
  char* memory;  // for each warp, room for the counters and then its arena
  size_t bytes_per_warp;

  HOST_DEVICE Counters* counters() const { return reinterpret_cast<Counters*>(memory); }
};

// The call's tables and arrays are on the device, and it has no large factor.
template <typename Scalar, typename Call>
cudaError_t start(const Call& call, const Launch& launch, cudaStream_t stream);

}  // namespace unrolled_qp
