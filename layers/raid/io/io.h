/* io.h: the requests of clients. */
#pragma once

#include "../repair/repair.h"

/* read.c, write.c and clear.c */
viola_handler raid_read, raid_write, raid_zero, raid_trim, raid_extents;

/* One request's data for one stripe. A batch is a list of adjacent pieces. */
struct piece {
    struct piece *next;
    uint64_t offset, length;
    char *data;
    struct viola_event done;
    bool is_done;
    int err;
};

/* update.c: writes a span whose context is its list of pieces. Gaps between pieces become
 * zeroes. */
int update_span(struct span *span, bool is_first_write);
