// What all XLA FFI handlers share.
#pragma once

#include "../core/linalg/table_reader.h"
#include "../core/memory.h"
#include "xla/ffi/api/ffi.h"

namespace unrolled_qp {

namespace ffi = xla::ffi;
using PackedTables = ffi::BufferR1<ffi::S32>;

// Turns the exceptions of `body()` into the call's error.
template <typename Body>
ffi::Error guarded(Body body) {
  try {
    return body();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory");
  }
}

// Runs `body(tables)` on the CPU.
template <typename Body>
ffi::Error handle(PackedTables packed, Body body) {
  const Pool::Trim at_the_end;
  return guarded([&] {
    TableReader tables(packed.typed_data(), packed.element_count());
    body(tables);
    return ffi::Error::Success();
  });
}

}  // namespace unrolled_qp
