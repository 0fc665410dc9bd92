/* allocator.h: what the rest of the store asks of the allocator. */
#pragma once

#include <viola/allocator.h>

#include "runtime/wait.h"
#include "store/format.h"

#define FREE_BUCKETS 1024

struct store;

/* A row of one member's bitmap, with only what may be handed out still set. */
struct supply {
    uint64_t row, claimed_blocks;
    uint64_t usable[SPACE_ROW_BYTES / 8];
};

struct allocator {
    struct supply supplies[VIOLA_MAX_MEMBERS];
    struct list claims;                 /* allocations that have not ended */
    uint64_t freed_until[FREE_BUCKETS]; /* by a hash of the row: the LSN of its last free */
    struct mutex mutex;
    bool is_replenishing;
};

/* May wait. */
int allocator_replenish(struct store *store);
void allocator_note_free(struct store *store, uint64_t key);
