/* chained.c: each member's copy is on the next, so only the loss of two neighbours is fatal. */
#include "layout.h"

static uint64_t place(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row)
{
    return viola_bit((cell + row) % shape->members);
}

LAYOUT(.level = "chained", .fewest_members = 3, .rows = 2, .copies = 2, .place = place)
