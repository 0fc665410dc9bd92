/* interleaved.c: a member's copy is spread over all the others, so they share its load if it
 * fails. */
#include "layout.h"

static uint64_t place(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row)
{
    uint64_t distance = row ? 1 + stripe % (shape->members - 1) : 0;

    return viola_bit((cell + distance) % shape->members);
}

LAYOUT(.level = "interleaved", .fewest_members = 3, .rows = 2, .copies = 2, .place = place)
