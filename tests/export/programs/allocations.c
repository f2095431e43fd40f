/* Counts the calls of glibc's allocator, which operator new and a throw also make. */
#include <errno.h>
#include <stddef.h>

long allocations = 0;

#if !defined(UNROLLED_QP_SANITISED) && defined(__linux__) /* a sanitiser has its own allocator */
void* __libc_malloc(size_t);
void* __libc_calloc(size_t, size_t);
void* __libc_realloc(void*, size_t);
void* __libc_memalign(size_t, size_t);

void* malloc(size_t bytes) { return ++allocations, __libc_malloc(bytes); }
void* calloc(size_t count, size_t bytes) { return ++allocations, __libc_calloc(count, bytes); }
void* realloc(void* old, size_t bytes) { return ++allocations, __libc_realloc(old, bytes); }
void* memalign(size_t unit, size_t bytes) { return ++allocations, __libc_memalign(unit, bytes); }
void* aligned_alloc(size_t unit, size_t bytes) { return memalign(unit, bytes); }
int posix_memalign(void** memory, size_t unit, size_t bytes) {
  return (*memory = memalign(unit, bytes)) ? 0 : ENOMEM;
}
#endif
