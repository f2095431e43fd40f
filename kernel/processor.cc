// Which build of the kernel this processor can run.

extern "C" __attribute__((visibility("default"))) const char* unrolled_qp_instruction_set() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return "avx512";
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2";
#endif
  return "portable";
}
