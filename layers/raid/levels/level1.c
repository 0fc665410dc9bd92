/* level1.c: every member has everything. */
#include "layout.h"

static uint64_t place(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row)
{
    return UINT64_MAX;
}

LAYOUT(.level = "1", .fewest_members = 2, .rows = 1, .place = place)
