/* bytes.h: big-endian integers at any address. Each put returns the next free byte. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>

#define DEFINE_BIG_ENDIAN(bits)                                                                    \
    static inline uint##bits##_t get_be##bits(const uint8_t *source)                               \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        memcpy(&value, source, sizeof(value));                                                     \
        return be##bits##toh(value);                                                               \
    }                                                                                              \
    static inline uint8_t *put_be##bits(uint8_t *target, uint##bits##_t value)                     \
    {                                                                                              \
        value = htobe##bits(value);                                                                \
        memcpy(target, &value, sizeof(value));                                                     \
        return target + sizeof(value);                                                             \
    }

DEFINE_BIG_ENDIAN(16)
DEFINE_BIG_ENDIAN(32)
DEFINE_BIG_ENDIAN(64)
