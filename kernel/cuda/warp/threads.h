// The threads of a warp, which is a whole block here. A row of the block solves one problem.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>

#include "../../core/device.h"

namespace unrolled_qp {
namespace {

using Index = int32_t;  // twice as quick as 64 bits, and enough for any factor that is not large

constexpr unsigned kWholeWarp = 0xffffffff;

DEVICE inline Index threads_per_problem() { return blockDim.x; }  // a power of two
DEVICE inline Index problems_per_warp() { return blockDim.y; }
DEVICE inline Index thread_in_problem() { return threadIdx.x; }
DEVICE inline Index problem_in_warp() { return threadIdx.y; }
DEVICE inline Index thread_in_warp() { return threadIdx.y * blockDim.x + threadIdx.x; }

// Each thread then sees what the others have written.
DEVICE inline void synchronise() { __syncwarp(kWholeWarp); }

template <typename T>
DEVICE T from_first_in_warp(T value) {
  return __shfl_sync(kWholeWarp, value, 0, warpSize);
}

template <typename T>
DEVICE T from_first_in_problem(T value) {
  return __shfl_sync(kWholeWarp, value, 0, threads_per_problem());
}

// For each problem's first thread, combines the values of at least its first `count` threads.
template <typename T, typename Combine>
DEVICE T combined_in_first(T value, Index count, Combine combine) {
  for (Index distance = 1; distance < count && distance < threads_per_problem(); distance *= 2)
    value = combine(value, __shfl_xor_sync(kWholeWarp, value, distance, threads_per_problem()));
  return value;
}

// Calls `visit(j)` for this thread's share of so many entries.
template <typename Visit>
DEVICE void each_own(Index count, Visit visit) {
  for (Index j = thread_in_problem(); j < count; j += threads_per_problem()) visit(j);
}

}  // namespace
}  // namespace unrolled_qp
