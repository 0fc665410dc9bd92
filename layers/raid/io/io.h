/* io.h: the requests of clients. */
#pragma once

#include "../repair/repair.h"

/* read.c, write.c and clear.c */
viola_handler raid_read, raid_write, raid_zero, raid_trim, raid_extents;

/* What is to be written: neighbouring pieces of requests, within one stripe. */
struct piece {
    struct piece *next;
    uint64_t offset, length;
    char *data;
    struct viola_event done;
    bool is_done;
    int err;
};

/* update.c. The span's context is the list of its pieces. What they leave out becomes zeroes. */
int update_span(struct span *span, bool is_first_write);
