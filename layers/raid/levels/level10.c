/* level10.c: stripes over pairs of neighbours, each of which is a mirror. */
#include "layout.h"

static uint64_t place(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row)
{
    return UINT64_C(3) << 2 * cell;
}

LAYOUT(.level = "10", .fewest_members = 4, .rows = 1, .copies = 2, .place = place)
