/*
 * log.h: the state of an open log. README.md describes the design and the format.
 *
 * The members are cut into segments at the same offsets. A segment is filled with stripes from its
 * start, by the services (a hot segment) or by the cleaner (a cold one). It is free again once none
 * of its blocks is live. A folder calls only those before it: stripe, core, disks, jobs.
 *
 * Invariants:
 *  - The tables point only to stripes that have been written, and become durable after them.
 *  - A segment is reused only after the tables that left it empty are durable, and no read holds
 * it.
 *  - Nothing that may be durable is overwritten, except with the same bytes.
 */
#pragma once

#include "service.h"

#define NO_SEGMENT UINT32_MAX
#define RETRY_INTERVAL VIOLA_SECOND

enum segment_state {
    SEGMENT_FREE,
    SEGMENT_OPEN, /* may get more live blocks */
    SEGMENT_CLOSED,
    SEGMENT_EMPTIED, /* has no live block, but the tables that say so may not be durable */
    SEGMENT_SYNCING, /* emptied, and a sync of the tables is under way */
};

struct segment {
    struct segment_row row;
    uint32_t holds; /* readers that keep the segment from being reused */
    uint8_t state;
    bool is_drained; /* this run of the cleaner has copied what it could */
    bool is_stuck;   /* the cleaner could not read some live blocks */
};

struct space {
    struct segment *segments;
    uint32_t count, next; /* the search for a free segment starts after `next` */
    uint32_t free, emptied;
    uint32_t low, goal; /* the cleaner starts below `low` free segments, and stops at `goal` */
    uint64_t payload;   /* the charged bytes that are sure to fit in a new segment */
    struct usage usage; /* of all services */
};

/* The failures of a background task. A fiber that waits for the task fails when `count` rises. */
struct failures {
    uint64_t count;
    int err;
};

/* The stripes that are on their way to the members. core/staging.h has the buffer's layout. */
struct staging {
    struct hardened *memory;
    uint64_t data_bytes; /* of the data ring: the key `buffer` when the memory was created */
    struct staged *open; /* the stripe that takes new records, or NULL */
    struct stripe head;  /* the position, stamp, birth, roles and `flushed` of the next stripe */
    uint32_t next_segment;
    uint64_t data_at, records_at; /* where the next stripe starts in the rings */
    /* Indexes of `staged`: the stripes below each have been sealed, taken by a writer, written, and
     * asked to be replayed. */
    uint64_t sealed, taken, written, wanted;
    uint64_t written_early; /* a bit for each stripe from `written` on that is written already */
    uint64_t replay_at;     /* the time at which idle stripes are sealed and replayed */
    uint64_t flush_time;    /* how long the last flush took */
    struct failures failures;
    struct viola_event room, progress, to_write, to_replay, to_hint;
};

struct cleaner {
    uint32_t cold;        /* the segment that the cleaner fills */
    uint32_t to_evacuate; /* how many segments to move off retired members in this run */
    int64_t credit;       /* bytes that services may append while space is short */
    bool is_wanted, is_running;
    struct failures failures;
    struct viola_event wanted;
};

/* Each field is a set of bits. */
struct members {
    uint64_t slots_of_role[MOST_ROLES]; /* only members that are in */
    uint64_t rebuilding;                /* slots */
    uint16_t roles;                     /* the roles that new segments are spread over */
    uint16_t retired;                   /* the roles that are being evacuated */
};

struct log {
    /* Keys. */
    uint64_t parity, buffer, timeout;
    unsigned compress;
    struct viola_nodes spare;
    struct viola_list volume;

    /* Status. */
    uint64_t capacity, live, dead, free, map_room, segment, cleaned, rebuilt, repaired, damaged;
    uint64_t dropped;
    double compression_ratio, write_amplification;

    struct viola_node *node;
    struct geometry geometry;
    struct cursor cursor;
    struct members members;
    struct space space;
    struct staging staging;
    struct cleaner cleaner;
    struct service *services;
    struct codec *codec;
    struct disks *disks;
    uint64_t appended_bytes, written_bytes, largest_capacity;
    bool is_open, is_closing, is_releasing;
    struct viola_group fibers;
};

/* The node's lock space. */
enum log_lock {
    LOCK_TABLES,
    LOCK_COLD_STRIPE, /* held from the write of a cold stripe until the tables point to it */
};

static inline void note_failure(struct failures *failures, int err)
{
    *failures = (struct failures){failures->count + 1, err};
}

static inline bool position_is_possible(const struct log *log, uint64_t position)
{
    return position / log->geometry.segment_rows < log->space.count;
}

static inline uint32_t segment_of(const struct log *log, uint64_t position)
{
    return (uint32_t)(position / log->geometry.segment_rows);
}

static inline uint64_t segment_start(const struct log *log, uint64_t index)
{
    return index * log->geometry.segment_rows;
}

static inline bool segment_is_in_use(const struct segment *segment)
{
    return segment->state == SEGMENT_OPEN || segment->state == SEGMENT_CLOSED;
}
