// How an interrupt in Python reaches the steps that XLA is taking on other threads.
#pragma once

#include <atomic>
#include <cstdint>

namespace unrolled_qp {

// Of the last call that was interrupted. Only the main thread's can be, so one is enough.
inline std::atomic<int32_t> abandoned_ticket{-1};

}  // namespace unrolled_qp
