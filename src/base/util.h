/* util.h: arithmetic, and allocation that ends the process rather than fail. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define PAGE_BYTES (4 * KIB)

#define PRINTF(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

/* Calls the function with the variable's address at the end of its scope, as json_auto_t does.
 * Such a variable must be initialized where it is declared. */
#define CLEANUP(function) __attribute__((cleanup(function)))
#define AUTO_FREE CLEANUP(free_variable)

static inline void free_variable(void *pointer)
{
    free(*(void **)pointer);
}

/* Grows an array by one zeroed element, and yields a pointer to that. */
#define APPEND(array, count)                                                                       \
    ((array) = must_extend((array), (count), sizeof(__typeof__(*(array)))), &(array)[(count)++])

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t subtract_or_zero(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

static inline bool is_power_of_two(uint64_t value)
{
    return value && !(value & (value - 1));
}

static inline uint64_t align_down(uint64_t value, uint64_t power_of_two)
{
    return value & ~(power_of_two - 1);
}

static inline uint64_t align_up(uint64_t value, uint64_t power_of_two)
{
    return align_down(value + power_of_two - 1, power_of_two);
}

/* The SplitMix64 generator. */
static inline uint64_t split_mix(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

static inline uint64_t divide_up(uint64_t value, uint64_t divisor)
{
    return value / divisor + (value % divisor != 0);
}

static inline uint64_t clamp_u64(uint64_t value, uint64_t least, uint64_t most)
{
    return min_u64(max_u64(value, least), most);
}

/* The largest power of two that is at most `value`, which must not be zero. */
static inline uint64_t power_of_two_below(uint64_t value)
{
    return UINT64_C(1) << (63 - __builtin_clzll(value));
}

static inline uint64_t nanoseconds_of(struct timespec time)
{
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

uint64_t clock_now(clockid_t clock);

/* Starts a thread that nobody joins. Returns false on failure. */
bool thread_start(void *(*run)(void *unused));

/* The real clock, in nanoseconds, for any thread. Fibers use viola_now(). */
uint64_t monotonic_now(void);

bool is_all_zero(const void *data, size_t length);

/* A half-open range of bytes. */
struct span {
    uint64_t start, end;
};

static inline struct span span_of(uint64_t offset, uint64_t length)
{
    return (struct span){offset, offset + min_u64(length, UINT64_MAX - offset)};
}

static inline bool spans_overlap(struct span a, struct span b)
{
    return max_u64(a.start, b.start) < min_u64(a.end, b.end);
}

void *must_calloc(size_t count, size_t size) __attribute__((returns_nonnull));
void *must_have(void *allocated);
void *must_extend(void *array, size_t count, size_t size) __attribute__((returns_nonnull));
char *must_strdup(const char *text) __attribute__((returns_nonnull));
char *must_format(const char *format, ...) PRINTF(1) __attribute__((returns_nonnull));

/* Address space that takes memory only where it is touched. NULL on failure. */
void *map_lazily(size_t size);
