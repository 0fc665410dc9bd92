/*
 * log.h: an open log, and what the files of its core share.
 *
 * Members are cut into segments at the same offsets. A segment is filled with stripes from its
 * start, by the services (hot) or by the cleaner (cold), and is free again when nothing in it
 * lives.
 *
 * Invariants:
 *  - The tables point only to stripes that have been written, and become durable after them.
 *  - A segment is used again only after the tables that left it empty are durable, and no read
 *    holds it.
 *  - Nothing that may be durable is overwritten, except with the same bytes.
 */
#pragma once

#include "service.h"

#define MOST_SEGMENTS (UINT32_C(1) << 17)
#define NO_SEGMENT UINT32_MAX
#define CLEANER_RESERVE 4 /* free segments that services cannot take */
#define RETRY_INTERVAL VIOLA_SECOND

#define MOST_STAGED 64
#define RECORD_RING_BYTES (MOST_PENDING * SMALLEST_RECORD)

/* The blocks of the widest stripe with its headers, and one more header. */
#define IMAGE_BYTES ((MOST_CELLS + MOST_ROLES + 1) * BLOCK_BYTES)

enum segment_state {
    SEGMENT_FREE,
    SEGMENT_OPEN, /* it may get more live blocks */
    SEGMENT_CLOSED,
    SEGMENT_EMPTIED,
    SEGMENT_COOLING, /* a sync is making that durable */
};

struct segment {
    struct segment_row row;
    uint32_t holds;
    uint8_t state;
    bool is_drained; /* the cleaner has copied what it could */
    bool is_stuck;   /* and that was not all */
};

struct space {
    struct segment *segments;
    uint32_t count, next;
    uint32_t free, emptied;
    uint32_t low, goal; /* the cleaner starts below so many free segments, and stops at these */
    uint64_t payload;   /* the charges that a new segment is sure to take */
    struct usage usage; /* of all services */
};

/* A stripe that is not replayed yet. `fill` and `is_sealed` are stored after what they cover. */
struct staged {
    struct stripe stripe;         /* while it is open, with the most rows that it may have */
    uint64_t data_at, records_at; /* endless positions in the two rings */
    uint64_t fill;                /* bytes of data, and above bit 32 of records */
    uint64_t spare;               /* the segment that follows if this one is full */
    uint64_t is_sealed;
    struct stripe sealed;
};

/* The hardened buffer. The ring of data follows it. */
struct hardened {
    uint64_t first, end; /* endless indexes of `staged` */
    struct staged staged[MOST_STAGED];
    _Alignas(BLOCK_BYTES) char records[RECORD_RING_BYTES];
};

/* Those that wait for a task fail when its count of failures rises. */
struct trouble {
    uint64_t count;
    int err;
};

struct staging {
    struct hardened *memory;
    uint64_t data_bytes; /* of its ring: the key `buffer`, as it was when a crash left this */
    struct staged *open;
    struct stripe head; /* the position, stamp, birth, roles and `flushed` of the next */
    uint32_t spare;
    uint64_t data_at, records_at;
    /* Indexes of `staged`, before which all stripes are so. */
    uint64_t sealed, taken, written, wanted;
    uint64_t written_early; /* a bit for each later one that is written */
    uint64_t settle_at;
    uint64_t flush_time; /* how long the last flush took */
    struct trouble trouble;
    struct viola_event room, progress, to_write, to_replay, to_hint;
};

struct cleaner {
    uint32_t cold;    /* the segment that it fills */
    uint32_t errands; /* segments to move off retired members */
    int64_t credit;   /* bytes that services may append while space is short */
    bool is_wanted, is_running;
    struct trouble trouble;
    struct viola_event wanted;
};

struct members {
    uint64_t slots_of_role[MOST_ROLES]; /* those that are in */
    uint64_t rebuilding;                /* slots */
    uint16_t roles;                     /* that new segments get */
    uint16_t retired;                   /* roles */
};

struct codec;
struct disks;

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
    LOCK_COLD_STRIPE, /* held from its write until it is in the tables */
};

static inline void trouble_note(struct trouble *trouble, int err)
{
    *trouble = (struct trouble){trouble->count + 1, err};
}

/* services.c: `more` may be negative. */
void log_count_usage(struct log *log, uint16_t id, struct usage more);

/* parity.c: `cells` has the data columns, and then the parity columns. */
void parity_compute(unsigned data, unsigned parity, size_t length, void **cells);

/* At most `parity` columns are bad. */
void parity_restore(unsigned data, unsigned parity, size_t length, void **cells, uint64_t bad);

/* codec.c */
extern const char codec_names[];
uint32_t crc_of(const void *data, size_t length);
struct codec *codec_create(void);
void codec_destroy(struct codec *codec);

/* Returns the bytes that it has stored, which are BLOCK_BYTES for a block that is as it was. */
size_t codec_pack(struct codec *codec, unsigned kind, const void *block, void *stored);
int codec_unpack(struct codec *codec, const void *stored, size_t length, void *block);

/* members.c */
void members_refresh(struct log *log);

/* Gives a slot of the role that has these rows, or VIOLA_GONE. May wait. */
int member_with(struct log *log, unsigned role, uint64_t position, uint64_t rows);

/* stripe.c */
static inline unsigned data_columns(const struct log *log, uint64_t roles)
{
    return viola_count_bits(roles) - (unsigned)log->parity;
}

/* The most rows of body for a stripe with so many bytes at most. Zero if none fit. */
uint32_t stripe_most_rows(const struct log *log, uint64_t position, uint64_t roles, uint64_t bytes);

/* The rows that its blocks and records need. */
uint32_t stripe_least_rows(const struct log *log, const struct stripe *stripe);
unsigned stripe_role(const struct log *log, const struct stripe *stripe, unsigned column);

static inline size_t stripe_size(const struct stripe *stripe)
{
    return viola_count_bits(stripe->roles) * (stripe->rows + 1) * BLOCK_BYTES;
}

/* Lays out fragments with their parity and headers. `data` may be `fragments` itself. May wait. */
void stripe_build(const struct log *log, const struct stripe *stripe, const char *data,
                  const char *records, char *fragments);
int stripe_write(struct log *log, const struct stripe *stripe, const char *fragments);

/* image.c: some rows of a stripe, read and checked. Row 0 has the headers. */
struct image {
    struct log *log;
    struct header *header; /* the start of its memory */
    uint32_t first, count; /* the rows */
    unsigned unreadable;   /* fragments that may yet be right, but could not be read */
    int slots[MOST_ROLES];
    uint64_t bad[MOST_ROLES], lost[MOST_ROLES]; /* rows that were wrong, and those that still are */
};

/* What the header must have: the position, and a stamp or else the segment's birth. `roles` are
 * those to ask. VIOLA_CORRUPT if it is not there, and another error if that is uncertain. */
int image_find(struct log *log, struct image *image, void *memory, const struct stripe *wanted);
int image_find_in_segment(struct log *log, struct image *image, void *memory, uint64_t position);

/* Reads parity only if `is_thorough` or something is wrong. */
void image_load(struct image *image, uint32_t first, uint32_t count, bool is_thorough);

/* Reads all of a stripe that was found in its segment. The header may change meanwhile.
 * False if the members show different stripes, and none has a majority. */
bool image_load_whole(struct image *image);

/* Rewrites what was wrong and is not lost. */
void image_repair(struct image *image);
char *image_cell(const struct image *image, unsigned column, uint32_t row);
uint64_t image_lost_cells(const struct image *image);

/* Of the body. VIOLA_CORRUPT if any is lost. `data` may be NULL. */
int image_copy(const struct image *image, uint64_t offset, size_t length, void *data);

/* VIOLA_CORRUPT also if they make no sense. */
int image_copy_records(const struct image *image, char *records);

/* Calls `visit` for each stripe while the segment is of use, with its header found in `memory`. */
int segment_walk(struct log *log, uint32_t index, void *memory,
                 int (*visit)(struct image *image, void *context), void *context);

/* space.c */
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

int space_choose_geometry(struct viola_node *node, struct geometry *geometry);
bool space_geometry_is_possible(const struct geometry *geometry);
int space_load(struct log *log);

/* After recovery: gives each segment its state. */
void space_survey(struct log *log);

/* Follows the members' roles and sizes. */
void space_measure(struct log *log);
int space_resize(struct log *log);
uint64_t space_capacity(const struct log *log, uint64_t roles);
bool space_admits(const struct log *log, uint64_t growth, bool has_new_blocks);
void space_report(struct log *log);
void space_report_usage(struct log *log); /* the cheap part of that */

/* There must be a free one. */
uint32_t space_take(struct log *log);
void space_close(struct log *log, uint32_t index);
void space_let_go(struct log *log, uint32_t index);
void space_add_live(struct log *log, uint32_t index, int64_t charges);

/* Frees the segments that have been emptied. May wait. */
int space_reclaim(struct log *log);

/* update.c */

/* From the cursor on, and then moves that to the next stripe. */
int stripe_replay(struct log *log, const struct stripe *stripe, const char *records);

/* For a cold stripe. `old_addresses` has one for each block. */
int stripe_adopt(struct log *log, const struct stripe *stripe, const char *records,
                 const uint64_t *old_addresses);
void record_pointers(const struct stripe *stripe, const struct record *record,
                     struct pointer *blocks);

/* staging.c */
static inline struct staged *staged_at(const struct log *log, uint64_t index)
{
    return &log->staging.memory->staged[index % MOST_STAGED];
}

static inline void harden(uint64_t *field, uint64_t value)
{
    __atomic_store_n(field, value, __ATOMIC_RELEASE);
}

char *staged_data(const struct log *log, const struct staged *staged);
char *staged_records(const struct log *log, const struct staged *staged);
void staged_seal(const struct log *log, struct staged *staged, bool ends_segment);
void staging_seal(struct log *log);

/* Ends the hot segment if it is on other roles than new ones are. May wait. */
int staging_follow_roles(struct log *log);

/* writeback.c */
int staged_write(struct log *log, const struct staged *staged);
void writeback_start(struct log *log);
void writeback_hurry(struct log *log);
int log_flush(struct viola_node *node, const struct viola_request *request);

/* recovery.c */
int log_recover(struct log *log);

/* cleaner.c */
void cleaner_run(void *context);
void cleaner_wake(struct log *log);

/* It tries again what it could not move. */
void cleaner_forgive(struct log *log);
bool cleaner_holds_back(const struct log *log);
void cleaner_earn(struct log *log, uint64_t bytes);
void cleaner_charge(struct log *log, uint64_t bytes);

/* migration.c: the cleaner's copying. */
struct migration {
    struct log *log;
    struct stripe stripe; /* the cold one that is being filled, if it has rows */
    size_t block_count;
    struct record *last;
    uint64_t gain; /* of the segment that is being drained */
    int read_error;
    struct migration_memory *memory;
};

size_t migration_memory_size(void);
int migration_drain(struct migration *migration, uint32_t index);
int migration_finish(struct migration *migration);

/* If it is full, or on other roles than new ones are. No stripe may be open in it. */
void migration_end_cold_segment(struct log *log);

/* Gives each record a mask, at its offset divided by SMALLEST_RECORD. */
int stripe_find_live(struct log *log, const struct stripe *stripe, const char *records,
                     uint16_t *live);

/* review.c: starts the job if a member needs it. It does not wait. */
void review_start(struct log *log);

/* rebuild.c, scrub.c and evacuate.c */
int rebuild_run(struct viola_node *node, struct viola_job *job);
void scrub_load_verdict(struct log *log);
int scrub_run(struct viola_node *node, struct viola_job *job);
int evacuate_member(struct log *log, const char *name);
int evacuate_run(struct viola_node *node, struct viola_job *job);
