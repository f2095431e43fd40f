// What a front end asks before it uses a build of the kernel.
#include "generated/digest.h"

#pragma GCC visibility push(default)

// The widest instruction set that this processor has, among those that the kernel is built for.
extern "C" const char* unrolled_qp_instruction_set() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return "avx512";
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2";
#endif
  return "portable";
}

// Of the definitions that this build was compiled with.
extern "C" const char* unrolled_qp_digest() { return unrolled_qp::kDigest; }

#pragma GCC visibility pop
