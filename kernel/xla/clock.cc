// The clock of a solver that takes its steps in JAX. Follows engine/core/clock.py.
#include "clock.h"

#include <chrono>

#include "handler.h"

namespace unrolled_qp {
namespace {

// Fills `times` with pairs of seconds and nanoseconds. The second operand only orders the call.
ffi::Error Clock(ffi::Buffer<ffi::S32> ticket, ffi::AnyBuffer, ffi::ResultBuffer<ffi::S32> times) {
  using namespace std::chrono;
  const auto now = steady_clock::now().time_since_epoch();
  const bool is_abandoned = ticket.element_count() > 0 && *ticket.typed_data() == abandoned_ticket;
  const int32_t pair[] = {is_abandoned ? -1 : int32_t(duration_cast<seconds>(now).count()),
                          int32_t(duration_cast<nanoseconds>(now % seconds(1)).count())};
  for (size_t i = 0; i < times->element_count(); ++i) times->typed_data()[i] = pair[i % 2];
  return ffi::Error::Success();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_clock, Clock,
                              ffi::Ffi::Bind()
                                  .Arg<ffi::Buffer<ffi::S32>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::Buffer<ffi::S32>>());
#pragma GCC visibility pop

}  // namespace unrolled_qp
