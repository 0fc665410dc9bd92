/* util.c: allocation for everything but the I/O path, which has pools. */
#include "base/util.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "base/log.h"

static void *present(void *memory)
{
    if (!memory)
        log_fatal("out of memory");
    return memory;
}

void *must_calloc(size_t count, size_t size)
{
    return present(calloc(count ? count : 1, size ? size : 1));
}

void *must_extend(void *array, size_t count, size_t size)
{
    if (count == 0 || is_power_of_two(count))
        array = present(reallocarray(array, count ? count * 2 : 1, size));
    memset((char *)array + count * size, 0, size);
    return array;
}

char *must_strdup(const char *text)
{
    return present(strdup(text));
}

char *must_format(const char *format, ...)
{
    char *text;
    va_list arguments;

    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return present(length < 0 ? NULL : text);
}

void *map_lazily(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (memory == MAP_FAILED)
        return NULL;
    /* A huge page would turn one touched byte into 2 MiB. */
    madvise(memory, size, MADV_NOHUGEPAGE);
    return memory;
}

uint64_t monotonic_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

bool is_all_zero(const void *data, size_t length)
{
    const char *bytes = data;

    return !length || (!bytes[0] && memcmp(bytes, bytes + 1, length - 1) == 0);
}
