/* layout.c: the list of levels, filled as the plugin loads, and the codes and placements they
 * share. */
#include "layout.h"

#include <assert.h>
#include <stdio.h>

static const struct layout *layouts[32];
static size_t layout_count;

char layout_levels[512];

const struct code p_code = {1, viola_parity_compute, viola_parity_toggle, viola_parity_recover};
const struct code pq_code = {2, viola_parity_compute, viola_parity_toggle, viola_parity_recover};

void layout_register(const struct layout *layout)
{
    size_t at = layout_count++, length = 0;

    assert(layout_count <= VIOLA_COUNT_OF(layouts));
    for (; at && strverscmp(layouts[at - 1]->level, layout->level) > 0; at--)
        layouts[at] = layouts[at - 1];
    layouts[at] = layout;
    for (size_t i = 0; i < layout_count; i++) {
        length += (size_t)snprintf(layout_levels + length, sizeof(layout_levels) - length, "%s%s",
                                   i ? "|" : "", layouts[i]->level);
        assert(length < sizeof(layout_levels));
    }
}

const struct layout *layout_at(unsigned index)
{
    return layouts[index];
}

uint64_t place_left_symmetric(const struct shape *shape, uint64_t stripe, unsigned cell,
                              unsigned row)
{
    unsigned members = shape->members, first_parity = members - 1 - (unsigned)(stripe % members);

    return viola_bit((first_parity + members - shape->data_cells + cell) % members);
}

uint64_t place_fixed(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row)
{
    return viola_bit(cell);
}
