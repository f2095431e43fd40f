// When a launch must end, by the device's own clock. For the solver, it hides the class of
// kernel/core/deadline.h.
#pragma once

#include "../../core/call.h"
#include "lanes.h"

namespace unrolled_qp {
namespace {

DEVICE inline unsigned long long nanoseconds() {
#if defined(__CUDACC__)
  unsigned long long time;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(time));
  return time;
#else
  return emulator::nanoseconds();
#endif
}

class Deadline {
 public:
  // The shortest of the `limits` holds. All warps share `start`, which the first one sets.
  DEVICE Deadline(const Array& limits, unsigned long long& start) {
    if (!limits) return;
    for (int64_t i = thread_in_warp(); i < limits.count; i += warpSize)
      seconds_ = smaller<double>(static_cast<const Scalar*>(limits.data)[i], seconds_);
    if (thread_in_warp() == 0) {
      start_ = nanoseconds();
      if (const auto earlier = atomicCAS(&start, 0, start_)) start_ = earlier;
    }
    start_ = from_first_in_warp(start_);
    has_limit_ = true;
  }

  DEVICE bool has_passed() const {
    return has_limit_ && any(int64_t(nanoseconds() - start_) >= seconds_ * 1e9);
  }

  DEVICE bool was_interrupted() const { return false; }

 private:
  bool has_limit_ = false;
  double seconds_ = kInfinity;  // the shortest in this thread's share
  unsigned long long start_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
