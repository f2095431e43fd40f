// What the CUDA kernel uses of a device, on the CPU.
//
// Blocks run one after another. A block is one warp, of any size, whose threads are coroutines.
// Each runs until the next vote, shuffle or barrier. They take their turns in a random order, so a
// missing barrier changes the result, and threads that part ways end the process.
#pragma once

#include <execinfo.h>
#include <ucontext.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <mutex>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "cuda_runtime_api.h"

#define __global__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static

struct dim3 {
  unsigned x, y;
  dim3(unsigned x = 1, unsigned y = 1) : x(x), y(y) {}
};

inline dim3 blockDim, blockIdx, threadIdx;
inline int warpSize;

namespace emulator {

[[noreturn]] inline void fail(const char* why) {
  std::fprintf(stderr, "the emulated CUDA kernel failed: %s\n", why);
  std::abort();
}

inline unsigned long long nanoseconds() {
  return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

enum class Stop { kBarrier, kVote, kShuffle, kExit };

struct Thread {
  ucontext_t context;
  std::vector<char> stack = std::vector<char>(1 << 18);
  Stop stop;
  uint64_t offer;
};

inline std::mutex device;
inline std::function<void()> kernel;
inline ucontext_t scheduler;
inline bool has_diverged = false;
inline Thread threads[32];
inline uint64_t offers[32];  // at the last stop

inline int lane() { return threadIdx.y * blockDim.x + threadIdx.x; }

inline void meet(Stop stop, uint64_t offer = 0) {
  if (warpSize == 1) return void(offers[0] = offer);
  Thread& own = threads[lane()];
  own.stop = stop, own.offer = offer;
  swapcontext(&own.context, &scheduler);
  if (!has_diverged) return;
  void* frames[6];
  std::fprintf(stderr, "thread %d, for addr2line:\n", lane());
  backtrace_symbols_fd(frames, backtrace(frames, 6), 2);
  swapcontext(&own.context, &scheduler);
}

inline void run_warp() {
  threadIdx = {0, 0};
  if (warpSize == 1) return kernel();
  std::vector<unsigned> order(warpSize);
  std::iota(order.begin(), order.end(), 0);
  for (unsigned lane : order) {
    Thread& thread = threads[lane];
    getcontext(&thread.context);
    thread.context.uc_stack = {thread.stack.data(), 0, thread.stack.size()};
    makecontext(
        &thread.context, [] { kernel(), meet(Stop::kExit); }, 0);
  }
  static std::minstd_rand random;
  do {
    std::shuffle(order.begin(), order.end(), random);
    for (unsigned lane : order) {
      threadIdx = {lane % blockDim.x, lane / blockDim.x};
      swapcontext(&scheduler, &threads[lane].context);
    }
    if (has_diverged) fail("the threads of a warp have diverged");
    for (unsigned lane : order) {
      has_diverged |= threads[lane].stop != threads[0].stop;
      offers[lane] = threads[lane].offer;
    }
  } while (has_diverged || threads[0].stop != Stop::kExit);
}

template <typename T>
T shuffle(T value, int source_in_segment, int width) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  meet(Stop::kShuffle, bits);
  std::memcpy(&value, &offers[lane() / width * width + source_in_segment], sizeof value);
  return value;
}

}  // namespace emulator

inline void __syncwarp(unsigned) { emulator::meet(emulator::Stop::kBarrier); }

inline bool __any_sync(unsigned, bool holds) {
  emulator::meet(emulator::Stop::kVote, holds);
  return std::count(emulator::offers, emulator::offers + warpSize, 1) > 0;
}

template <typename T>
T __shfl_sync(unsigned, T value, int source, int width) {
  return emulator::shuffle(value, source, width);
}

template <typename T>
T __shfl_xor_sync(unsigned, T value, int distance, int width) {
  return emulator::shuffle(value, emulator::lane() % width ^ distance, width);
}

using Counter = unsigned long long;

inline Counter atomicAdd(Counter* counter, Counter step) {
  return std::exchange(*counter, *counter + step);
}
inline Counter atomicCAS(Counter* counter, Counter expected, Counter value) {
  return std::exchange(*counter, *counter == expected ? value : *counter);
}

inline int __clzll(long long bits) { return __builtin_clzll(bits); }
inline void __trap() { emulator::fail("it has trapped"); }

template <typename First, typename Second>
cudaError_t cudaLaunchKernel(void (*kernel)(First, Second), dim3 grid, dim3 block, void** arguments,
                             size_t, cudaStream_t) {
  const std::lock_guard lock(emulator::device);
  blockDim = block, warpSize = block.x * block.y;
  emulator::kernel = [=] {
    kernel(*static_cast<First*>(arguments[0]), *static_cast<Second*>(arguments[1]));
  };
  // The first to run finds all the work, so that is the one at the end of the memory.
  for (blockIdx.x = grid.x; blockIdx.x-- > 0;) emulator::run_warp();
  return 0;
}
