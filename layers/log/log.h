/*
 * log.h: the state of an open log. README.md describes the design and the format.
 *
 * The members are cut into segments at the same offsets. A segment is filled with stripes from its
 * start, by the services (a hot segment) or by the cleaner (a cold one). It is free again once none
 * of its blocks is live. Each segment has a shape of its own, so the members can differ in size,
 * and can change along with the parity. A folder calls only those before it: stripe, core, disks,
 * jobs.
 *
 * Invariants:
 *  - The tables point only to stripes that have been written, and become durable after them.
 *  - A segment is reused only after the tables that emptied it are durable, and no read holds it.
 *  - No segment that is not free has less parity than viola_redundancy(). One with an extra role
 *    has more.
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
    SEGMENT_TRIMMING,
    SEGMENT_LENT,     /* to the store, for pages of the tables */
    SEGMENT_RECALLED, /* lent, and its pages are to move out */
};

struct segment {
    uint64_t live, birth, written_at; /* these and the next three are as in the segment's row */
    uint32_t rows;
    struct shape shape;
    uint8_t kind;
    uint8_t state;
    uint32_t holds;      /* readers that keep the segment from being reused */
    struct shape wanted; /* the part of the target that the segment's offset allows */
    bool is_drained;     /* this migration has copied what it could */
    bool is_stuck;       /* a migration could not read some live blocks */
};

/* What the segments offer under one target. All are sums of payloads: see segment_payload(). */
struct budget {
    uint64_t total, largest; /* of all segments, and of the largest one */
    uint64_t reserve;        /* of free space that only the cleaner may take */
    uint64_t low, goal;      /* the cleaner starts below `low` free bytes, and stops at `goal` */
    uint64_t capacity;
};

struct space {
    struct segment *segments;
    uint32_t count, next; /* the search for a free segment starts after `next` */
    struct shape target;  /* the roles and the parity that segments should have */
    struct budget budget;
    uint64_t payloads[MOST_ROLES + 1]; /* by a segment's width, with the target's parity */
    uint64_t asked_capacity;           /* under the target that the operator has asked for */
    uint64_t free, emptied;            /* payloads of the segments in those states */
    struct usage usage;                /* of all services */
    uint64_t granted;                  /* to all services */
    bool needs_maintenance;

    uint64_t lent,
        recalled;        /* payloads of the segments that hold pages, and of the recalled ones */
    uint64_t lent_pages; /* that fit into the segments which are lent and not recalled */
    uint64_t map_pages;  /* the part of those that is not room */
    uint64_t unsynced_pages; /* lent, but not counted as room yet */
    uint64_t page_cost;      /* under the target */
    uint64_t new_rows;       /* that pending records add to the tables */
    bool is_recalling;
    struct viola_event to_lend;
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

/* How far the copying of a segment's live blocks has got. */
struct drain {
    uint32_t index, row;
    uint64_t birth;
};

struct cleaner {
    uint32_t cold;      /* the segment that migrations fill */
    uint32_t waiting;   /* how many fibers wait to begin a migration */
    struct drain drain; /* where the cleaner has paused for them */
    int64_t credit;     /* bytes that services may append while space is short */
    bool is_wanted, is_running;
    struct failures failures;
    struct viola_event wanted;
};

struct members {
    uint32_t segments_of_role[MOST_ROLES]; /* how many the role's smallest member has room for */

    /* Each of these is a set of bits. */
    uint64_t slots_of_role[MOST_ROLES]; /* only members that are in */
    uint64_t rebuilding;                /* slots */
    uint64_t roles, whole;              /* all roles, and those that have a whole member */
    uint64_t retired;                   /* the roles that are being evacuated */
    uint64_t extra;                     /* the roles that were added in order to raise the parity */

    unsigned extra_parity; /* the least that a shape with an extra role may have */
};

struct log {
    /* Keys. */
    uint64_t parity, buffer, timeout;
    unsigned compress;
    bool defragment;
    struct viola_nodes spare;
    struct viola_list volume;

    /* Status. */
    uint64_t capacity, live, map, dead, free, map_room, segment, cleaned, rebuilt, repaired,
        damaged;
    uint64_t dropped, survives, to_reshape, defragmented;
    uint64_t reserved; /* by all services */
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
    uint64_t releasing;   /* a bit for the role that is being given up */
    uint64_t last_parity; /* the key `parity` at the last update that succeeded */
    size_t image_bytes;   /* the memory for an image of the largest stripe */
    bool is_upgraded;     /* the store has LOG_VERSION, so segments may differ in their shapes */
    bool is_open, is_started, is_closing; /* it is started once its fibers run */
    struct viola_group fibers;
};

/* The node's lock space. */
enum log_lock {
    LOCK_TABLES,
    LOCK_COLD_STRIPE, /* held from the write of a cold stripe until the tables point to it */
    LOCK_MIGRATION,
    LOCK_RECLAIM,
    LOCK_LENDING,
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

static inline struct segment *segment_at(const struct log *log, uint64_t position)
{
    return &log->space.segments[segment_of(log, position)];
}

static inline bool segment_is_in_use(const struct segment *segment)
{
    return segment->state == SEGMENT_OPEN || segment->state == SEGMENT_CLOSED;
}
