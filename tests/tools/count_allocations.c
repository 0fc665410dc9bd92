/* count_allocations.c: preloaded, it counts the main thread's allocations in $ALLOCATION_COUNT. */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static __thread __attribute__((tls_model("initial-exec"))) uint64_t *count;

__attribute__((constructor)) static void map_count(void)
{
    const char *path = getenv("ALLOCATION_COUNT");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

    count = mmap(NULL, sizeof(*count), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (count == MAP_FAILED)
        abort();
    close(fd);
}

#define COUNTED(type, name, parameters, arguments)                                                 \
    __attribute__((visibility("default"))) type name parameters                                    \
    {                                                                                              \
        static __typeof__(name) *real;                                                             \
                                                                                                   \
        if (!real)                                                                                 \
            real = dlsym(RTLD_NEXT, #name);                                                        \
        if (count)                                                                                 \
            ++*count;                                                                              \
        return real arguments;                                                                     \
    }

COUNTED(void *, malloc, (size_t size), (size))
COUNTED(void *, calloc, (size_t nmemb, size_t size), (nmemb, size))
COUNTED(void *, realloc, (void *ptr, size_t size), (ptr, size))
COUNTED(void *, aligned_alloc, (size_t alignment, size_t size), (alignment, size))
COUNTED(int, posix_memalign, (void **memptr, size_t alignment, size_t size),
        (memptr, alignment, size))
