// Results too small for a normal number are slow on x86, and the huge diagonals of inactive rows
// make them. XLA's threads round them to zero, and other front ends do so while this lives.
#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace unrolled_qp {

class WithoutDenormals {
#if defined(__SSE2__)
 public:
  WithoutDenormals() { _mm_setcsr(outer_ | _MM_FLUSH_ZERO_ON); }
  WithoutDenormals(const WithoutDenormals&) = delete;
  ~WithoutDenormals() { _mm_setcsr(outer_); }

 private:
  const unsigned outer_ = _mm_getcsr();
#endif
};

}  // namespace unrolled_qp
