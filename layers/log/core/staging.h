/*
 * staging.h: the way of a hot stripe. It is filled in the hardened buffer, which outlives the
 * process, and is then sealed, written to the members and replayed into the tables.
 */
#pragma once

#include "space.h"

#define MOST_STAGED 64
#define RECORD_RING_BYTES (MOST_PENDING * SMALLEST_RECORD)

/* A stripe that is not replayed yet. `fill` and `is_sealed` are stored after what they cover. */
struct staged {
    struct stripe stripe;         /* as it was opened, with the most rows that it may have */
    uint64_t data_at, records_at; /* positions in the two rings, before wrapping */
    uint64_t fill;                /* bytes of data in the low half, and of records in the high */
    uint64_t next_segment;        /* where the log continues if this stripe ends its segment */
    uint64_t is_sealed;
    struct stripe sealed;
};

/* The start of the hardened buffer. The ring of data follows. */
struct hardened {
    uint64_t first, end; /* indexes of `staged`, before wrapping */
    struct staged staged[MOST_STAGED];
    _Alignas(BLOCK_BYTES) char records[RECORD_RING_BYTES];
};

static inline struct staged *staged_at(const struct log *log, uint64_t index)
{
    return &log->staging.memory->staged[index % MOST_STAGED];
}

/* Stores a field after all earlier stores, so that a process that dies leaves them in order. */
static inline void harden(uint64_t *field, uint64_t value)
{
    __atomic_store_n(field, value, __ATOMIC_RELEASE);
}

char *staged_data(const struct log *log, const struct staged *staged);
char *staged_records(const struct log *log, const struct staged *staged);
void staged_seal(const struct log *log, struct staged *staged, bool ends_segment);
int staged_write(struct log *log, const struct staged *staged);

/* Seals the open stripe, if there is one. */
void staging_seal(struct log *log);

/* Asks for every sealed stripe to be replayed, without waiting for that. */
void staging_request_replay(struct log *log);

/* Moves on from hot segments that are not in their wanted shape. May wait. */
int staging_follow_target(struct log *log);

/* Replays the stripe's records from the cursor on, and moves the cursor to the next stripe. */
int stripe_replay(struct log *log, const struct stripe *stripe, const char *records);

/* Replays what a crash has left, and then prepares the staging of new stripes. */
int log_recover(struct log *log);

/* Starts the fibers that write and replay stripes. */
void writeback_start(struct log *log);
viola_handler log_flush;
