// What the CUDA kernel's handlers use of CUDA, so that XLA can call them on the CPU.
#pragma once

#include <cstring>

#include "xla/ffi/api/ffi.h"

using cudaError_t = int;
using cudaStream_t = struct NoStream*;

inline const char* cudaGetErrorString(cudaError_t) { return "the emulated launch failed"; }

inline cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t) {
  std::memset(memory, value, bytes);
  return 0;
}

template <>
struct xla::ffi::CtxDecoding<xla::ffi::PlatformStream<cudaStream_t>> {
  using Type = cudaStream_t;

  template <typename... Ignored>
  static std::optional<Type> Decode(Ignored&&...) {
    return nullptr;
  }
};
