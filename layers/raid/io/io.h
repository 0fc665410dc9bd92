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

/* update.c. The caller holds the span's lock and an intent. */

/* Writes a span whose context is its list of pieces. Gaps between pieces become zeroes. */
int update_span(struct span *span);

/* Like update_span(), for all of an unused stripe. Marks no block as written. */
int fill_span(struct span *span);

/* Writes zeroes to the span's unwritten blocks. Marks no block as written. */
int zero_unwritten(struct span *span);

/* streams.c */
viola_handler raid_flush;
void streams_note_write(struct raid *raid, const struct viola_request *request);

/* Whether the write at this offset belongs to a stream with several flushes in each stripe. */
bool is_in_flushed_stream(const struct raid *raid, uint64_t offset);
