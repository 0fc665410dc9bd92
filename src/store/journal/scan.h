/* scan.h: the entries that the journal and the tail hold beyond the durable root. */
#pragma once

#include "store/journal/transaction.h"

struct stream {
    uint8_t *bytes; /* whole, valid entries, from the root's `record_lsn` on */
    uint64_t start, end;
    uint64_t written;             /* entries from here on are only in the tail */
    uint64_t durable;             /* entries before here were flushed; the rest may be torn */
    struct journal_block *unsure; /* the blocks from `durable` to `written` */
    size_t unsure_count;
};

/* Fails, with a reason, if entries that were durable are missing. The caller frees `bytes` and
 * `unsure`. */
int journal_scan(struct store *store, bool has_tail, struct stream *stream);

static inline const struct entry_header *stream_entry(const struct stream *stream, uint64_t lsn)
{
    return (const struct entry_header *)(stream->bytes + (lsn - stream->start));
}
