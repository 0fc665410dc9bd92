/* cleaner.h: the cleaner and the jobs free segments by copying live blocks into cold stripes. */
#pragma once

#include "space.h"

/* The cleaner's fiber. `context` is the log. */
void cleaner_run(void *context);

/* Lets migrations try again the segments that they could not read. */
void cleaner_retry_stuck(struct log *log);
bool cleaner_is_needed(const struct log *log);

/* Wakes the cleaner if it is needed. */
void cleaner_wake(struct log *log);

/* Whether services must wait for the cleaner to earn more credit. */
bool cleaner_holds_back(const struct log *log);
void cleaner_earn(struct log *log, uint64_t bytes);
void cleaner_charge(struct log *log, uint64_t bytes);

/* Where a block was copied from. By the time that the copy takes effect, the segment may have been
 * reused, even for a newer write of that block at the same address. The birth tells them apart. */
struct origin {
    uint64_t address, birth;
};

/* The copying of live blocks, for one run of the cleaner or one step of a job. Only one migration
 * runs at a time. */
struct migration {
    struct log *log;
    bool is_cleaning; /* it may use the reserve, and earns credit for the services */
    bool is_ordering; /* it is fed by migration_add(), which is not cleaning */
    struct viola_lock lock;
    struct stripe stripe; /* the cold stripe that is being filled; it has no rows if none is */
    size_t block_count;
    struct record *last;          /* the record that the next block may join, or NULL */
    const struct segment *source; /* that is being drained, or NULL */
    uint64_t gain;                /* the bytes that draining it frees */
    uint64_t read_bytes;
    int read_error;
    struct migration_memory *memory;
};

size_t migration_memory_size(const struct log *log);

/* Waits for the migration's turn. */
void migration_begin(struct log *log, struct migration *migration, bool is_cleaning);

/* Writes what is left to write, unless `err` is an error other than -EAGAIN. Returns the first
 * error. */
int migration_end(struct migration *migration, int err);

/* Whether the migration has had its turn, and should end. */
bool migration_should_pause(const struct migration *migration);

static inline bool segment_can_be_drained(const struct segment *segment)
{
    return segment->state == SEGMENT_CLOSED && !segment->is_drained && !segment->is_stuck;
}

/* Copies a segment's live blocks, from where `drain` has paused if that was in this segment.
 * Returns early if the migration should pause. Returns -EAGAIN if a job has to leave the free
 * space to the cleaner. Zero `drain` if the migration fails. */
int migration_drain(struct migration *migration, uint32_t index, struct drain *drain);

/* Copies one block that the caller has read. `follows_last` says that it may join the record of
 * the block before. Returns -EAGAIN as migration_drain() does. */
int migration_add(struct migration *migration, uint16_t service, uint64_t tag, struct origin origin,
                  uint32_t crc, const void *stored, bool follows_last);

/* The segment in which the drain has paused, or NO_SEGMENT. */
uint32_t drain_paused_in(const struct log *log, const struct drain *drain);

/* Points the tables to a cold stripe. `origins` has an entry for each of its blocks. */
int stripe_adopt(struct log *log, const struct stripe *stripe, const char *records,
                 const struct origin *origins);
