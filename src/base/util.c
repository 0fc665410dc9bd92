/* util.c: clocks, threads, and allocation for everything but the I/O path, which has pools. */
#include "base/util.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"

/* Libraries expect a large stack: loading librbd alone uses 700 KiB. */
#define THREAD_STACK_BYTES (8 * MIB)

void *must_have(void *allocated)
{
    if (!allocated)
        log_fatal("out of memory");
    return allocated;
}

void *must_calloc(size_t count, size_t size)
{
    return must_have(calloc(count ? count : 1, size ? size : 1));
}

void *must_extend(void *array, size_t count, size_t size)
{
    if (count == 0 || is_power_of_two(count))
        array = must_have(reallocarray(array, count ? count * 2 : 1, size));
    memset((char *)array + count * size, 0, size);
    return array;
}

char *must_strdup(const char *text)
{
    return must_have(strdup(text));
}

char *must_format(const char *format, ...)
{
    char *text;
    va_list arguments;

    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return must_have(length < 0 ? NULL : text);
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

uint64_t clock_now(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return nanoseconds_of(now);
}

uint64_t monotonic_now(void)
{
    return clock_now(CLOCK_MONOTONIC);
}

bool thread_start(void *(*run)(void *unused))
{
    pthread_attr_t attributes;
    pthread_t thread;

    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, THREAD_STACK_BYTES);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    int err = pthread_create(&thread, &attributes, run, NULL);
    pthread_attr_destroy(&attributes);
    return !err;
}

bool is_all_zero(const void *data, size_t length)
{
    const char *bytes = data;

    return !length || (!bytes[0] && memcmp(bytes, bytes + 1, length - 1) == 0);
}
