/* allocator.h: what the allocator's files share, and what the rest of the store asks of them. */
#pragma once

#include <viola/allocator.h>

#include "runtime/wait.h"
#include "store/format.h"

#define ROW_WORDS (SPACE_ROW_BYTES / 8)
#define FREE_BUCKETS 1024
#define MOST_STREAMS 64
#define MOST_UNTRIMMED 1024

/* For transaction_commit(): only the next checkpoint makes it last. */
#define COMMIT_UNJOURNALED (UINT32_C(1) << 31)

struct store;
struct transaction;

struct place_stack {
    struct place *places;
    size_t count, capacity;
};

/* A row of one member's bitmap, with only what may be handed out still set. */
struct supply {
    uint64_t key;
    uint64_t usable[ROW_WORDS];
};

struct sequence {
    struct supply supply;
    uint64_t name, last_use;
    uint32_t slot;
    uint32_t rest; /* allocations for which it will not look for a row again */
};

struct allocator {
    struct supply supplies[VIOLA_MAX_MEMBERS];
    struct sequence streams[MOST_STREAMS];
    uint64_t stream_uses;
    struct list claims; /* allocations that have not ended */
    uint64_t claimed_blocks[VIOLA_MAX_MEMBERS];
    uint64_t held_back;                 /* blocks */
    uint64_t freed_until[FREE_BUCKETS]; /* by a hash of the row: the LSN of its last free */
    struct mutex mutex;

    /* Places for pages. */
    struct place_stack surplus;
    size_t places_leaving; /* the first so many of those are being freed */
    uint64_t returns_made, returns_saved;
    uint64_t vacating; /* a bit for each slot */
    struct mutex returning;
    bool is_replenishing;

    /* Blocks, with the slot in the top byte, that cover what has been freed and not trimmed. */
    struct span untrimmed[MOST_UNTRIMMED];
    size_t untrimmed_count;
    uint64_t trim_at, trims;
    struct span being_trimmed;
    struct mutex trimming;
};

static inline uint64_t space_key(uint32_t slot, uint64_t row)
{
    return (uint64_t)slot << 56 | row;
}

/* allocator.c. Those that return an int may wait. */
uint64_t allocator_free_blocks(const struct store *store, uint32_t slot);

/* Also from the store's reserve. A stream of zero is none. */
int allocator_take(struct store *store, uint32_t slot, uint64_t blocks, uint64_t stream,
                   struct viola_allocation *allocation);
void allocator_mark(struct transaction *transaction, enum operation_code code, uint32_t slot,
                    struct span blocks);

/* The blocks of a row that are neither kept nor set aside. */
int allocator_read_row(struct store *store, uint64_t key, struct supply *supply);

/* Makes what has been freed in a row durable. */
int allocator_await_frees(struct store *store, uint64_t key);

/* Nothing hands out these blocks of a row until it is entered again. */
void allocator_withhold(struct store *store, uint64_t key, struct span blocks);

/* These take the blocks of the member, and clamp them to the row. */
void supply_strike(struct supply *supply, struct span blocks);
struct span supply_take(struct supply *supply, uint64_t most);

void allocator_note_free(struct store *store, uint64_t key, uint64_t first, uint64_t count);

/* allocator_places.c */
int allocator_replenish(struct store *store);
void allocator_note_gift(struct store *store, struct place place);

/* A bit for each member whose allocator the place came from. */
uint64_t place_members(const struct place *place);

/* allocator_trim.c */
void allocator_plan_trim(struct store *store, struct span blocks);

/* For the background checkpoint. Returns 1, and when to call again, if there was nothing to do. May
 * wait. */
int allocator_chore(struct store *store, uint64_t *wake_at);

/* places.c, with the committer's lock held. */
void places_offer(struct store *store, struct place place);
int places_load_list_page(struct store *store);
