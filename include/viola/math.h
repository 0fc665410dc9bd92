/* viola/math.h: the arithmetic that most layers need. */
#ifndef VIOLA_MATH_H
#define VIOLA_MATH_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define VIOLA_KIB UINT64_C(1024)
#define VIOLA_MIB (1024 * VIOLA_KIB)
#define VIOLA_COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* The smaller of two numbers. */
static inline uint64_t viola_min(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

/* The larger of two numbers. */
static inline uint64_t viola_max(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* Divides and rounds up, without overflow. The divisor must not be zero. */
static inline uint64_t viola_divide_up(uint64_t value, uint64_t divisor)
{
    return value / divisor + (value % divisor != 0);
}

/* Rounds down to a multiple of the step, which is any number but zero. */
static inline uint64_t viola_round_down(uint64_t value, uint64_t step)
{
    return value - value % step;
}

/* Rounds up to a multiple of the step, which is any number but zero. */
static inline uint64_t viola_round_up(uint64_t value, uint64_t step)
{
    return viola_divide_up(value, step) * step;
}

/* Whether all of these bytes are zero. */
static inline bool viola_is_zero(const void *data, size_t length)
{
    const char *bytes = (const char *)data;

    return !length || (!bytes[0] && memcmp(bytes, bytes + 1, length - 1) == 0);
}

/* A mask with only this bit set. The index must be below 64. */
static inline uint64_t viola_bit(uint64_t index)
{
    return UINT64_C(1) << index;
}

/* The number of bits that are set. */
static inline unsigned viola_count_bits(uint64_t mask)
{
    return (unsigned)__builtin_popcountll(mask);
}

/* The index of the lowest bit that is set. The mask must have one. */
static inline unsigned viola_lowest_bit(uint64_t mask)
{
    return (unsigned)__builtin_ctzll(mask);
}

/* Loops over the set bits of a mask, from the lowest. It declares the variable `index`. */
#define viola_for_each_bit(index, mask)                                                            \
    for (uint64_t index##_rest = (mask), (index);                                                  \
         index##_rest && ((index) = viola_lowest_bit(index##_rest), true);                         \
         index##_rest &= index##_rest - 1)

#endif
