// Marks for the code that also runs on a GPU. Other compilers than CUDA's see nothing.
#pragma once

#if defined(__CUDACC__)
#define DEVICE __device__
#define HOST_DEVICE __host__ __device__
#define DEVICE_CALL __device__ __noinline__  // a large function with many callers
#else
#define DEVICE
#define HOST_DEVICE
#define DEVICE_CALL
#endif
