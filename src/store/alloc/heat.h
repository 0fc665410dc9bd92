/*
 * heat.h: the regions that are not worth defragmenting again yet.
 *
 * A region becomes hot when it is moved. It stays hot until a whole period has passed without a
 * write to it. Only memory records this, and a region that is forgotten counts as cold.
 */
#pragma once

#include <viola/layer.h>

#define HEAT_PERIOD (15 * 60 * VIOLA_SECOND)
#define HEAT_WORDS 512

struct heat {
    /* 64 regions each, with the bits of those that were hot in `period` and in the one before. */
    struct heat_word {
        uint64_t index, period, recent, earlier;
    } words[HEAT_WORDS];
};

/* A number for the word of a region, under which nearby words differ. The hash spreads volumes,
 * whose regions differ only in high bits. */
static inline uint64_t hash_region(uint64_t region)
{
    return region / 64 + ((region / 64 >> 20) * UINT64_C(0x9e3779b97f4a7c15) >> 32);
}

void heat_note_move(struct heat *heat, uint64_t region);
void heat_note_write(struct heat *heat, uint64_t region);
bool heat_is_hot(struct heat *heat, uint64_t region);
