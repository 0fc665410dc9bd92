/* cleaner.h: the cleaner frees segments by copying their live blocks into cold stripes. */
#pragma once

#include "space.h"

/* The cleaner's fiber. `context` is the log. */
void cleaner_run(void *context);

/* Lets the cleaner try again the segments that it could not read. */
void cleaner_retry_stuck(struct log *log);

static inline uint32_t free_or_emptied(const struct space *space)
{
    return space->free + space->emptied;
}

bool cleaner_is_needed(const struct log *log);

/* Wakes the cleaner if it is needed. */
void cleaner_wake(struct log *log);

/* Whether services must wait for the cleaner to earn more credit. */
bool cleaner_holds_back(const struct log *log);
void cleaner_earn(struct log *log, uint64_t bytes);
void cleaner_charge(struct log *log, uint64_t bytes);

/* The copying of live blocks during one run of the cleaner. */
struct migration {
    struct log *log;
    struct stripe stripe; /* the cold stripe that is being filled; it has no rows if none is */
    size_t block_count;
    struct record *last; /* the record that the next block may join, or NULL */
    uint64_t gain;       /* the bytes that draining the present segment frees */
    int read_error;
    struct migration_memory *memory;
};

size_t migration_memory_size(void);
int migration_drain(struct migration *migration, uint32_t index);

/* Writes the cold stripe that is being filled, and points the tables to it. */
int migration_finish(struct migration *migration);

/* Closes the cold segment if it is full or its roles are out of date. Call it between stripes. */
void migration_end_cold_segment(struct log *log);

/* Points the tables to a cold stripe. `old_addresses` has the source of each of its blocks. */
int stripe_adopt(struct log *log, const struct stripe *stripe, const char *records,
                 const uint64_t *old_addresses);
