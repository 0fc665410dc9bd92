/* allocator.h: handing out the members' blocks, to the layer and to the store's own pages. */
#pragma once

#include <viola/allocator.h>

#include "store/btree/btree.h"

#define ROW_WORDS (BITMAP_ROW_BYTES / 8)
#define FREE_BUCKETS 1024
#define MOST_STREAMS 64
#define MOST_UNTRIMMED 1024

/* For transaction_commit(): skip the journal, so that only the next checkpoint saves the change. */
#define COMMIT_UNJOURNALED (UINT32_C(1) << 31)

/* A copy of one row of a member's bitmap, with a bit set for each block that may be handed out. */
struct supply {
    uint64_t key;
    uint64_t usable[ROW_WORDS];
};

struct sequence {
    struct supply supply;
    uint64_t name, last_use;
    uint32_t slot;
    uint32_t rest; /* allocations to serve elsewhere before it looks for a row again */
};

struct allocator {
    struct supply supplies[VIOLA_MAX_MEMBERS];
    struct sequence streams[MOST_STREAMS];
    uint64_t stream_uses;
    uint64_t next_spilled[VIOLA_MAX_MEMBERS]; /* like the root's `next_block`; see search_range() */
    struct list claims;                       /* allocations that have not ended */
    uint64_t claimed_blocks[VIOLA_MAX_MEMBERS];
    uint64_t held_back;                 /* blocks that pages must leave to the layer */
    uint64_t freed_until[FREE_BUCKETS]; /* by a hash of the row: the LSN of its last free */
    struct mutex mutex;

    /* Unused places for pages, on their way back into the bitmap. */
    struct place_stack surplus;
    size_t places_leaving; /* this many at the start of `surplus` are being freed */
    uint64_t returns_made, returns_saved;
    uint64_t vacating; /* a bit for each slot whose pages are being moved away */
    struct mutex returning;
    bool is_replenishing;

    /* Ranges of blocks that cover all that is freed and not trimmed, with the slot in the top
     * byte. */
    struct span untrimmed[MOST_UNTRIMMED];
    size_t untrimmed_count;
    uint64_t trim_at, trims;
    struct span being_trimmed;
    struct mutex trimming;

    /* A bit for each slot. `untrimmed` covers all that a swept member holds in free blocks. */
    uint64_t swept, sweeping;
    uint64_t sweep_block, sweep_at; /* in the lowest slot of `sweeping`; when to go on */
};

/* room.c */

/* The blocks that may be handed out lie below this. */
uint64_t allocator_end(const struct store *store, uint32_t slot);
uint64_t allocator_free_blocks(const struct store *store, uint32_t slot);

/* The free blocks, less a reserve for the store's own pages. */
uint64_t allocator_room(const struct store *store, uint32_t slot);
bool allocator_is_nearly_full(const struct store *store);

/* The blocks below which the search for scattered free blocks stays. */
uint64_t allocator_reach(const struct store *store, uint32_t slot);

/* Whether the member is thin, and gets space back from trims. */
bool member_needs_trims(const struct store *store, uint32_t slot);

/* allocator.c */

/* As viola_allocate() on one member, but may use the reserve for pages. Stream 0 is no
 * stream. */
int allocator_take(struct store *store, uint32_t slot, uint64_t blocks, uint64_t stream,
                   struct viola_allocation *allocation);

/* Fills the supply with the row's blocks that are not allocated, claimed or being trimmed. */
int allocator_read_row(struct store *store, uint64_t key, struct supply *supply);

/* Makes the frees in a row durable. */
int allocator_await_frees(struct store *store, uint64_t key);

/* Removes these blocks from every supply of the row, until the row is read again. */
void allocator_withhold(struct store *store, uint64_t key, struct span blocks);

/* Block numbers are the member's. supply_strike() removes blocks, ignoring any outside the row. */
void supply_strike(struct supply *supply, struct span blocks);
struct span supply_take(struct supply *supply, uint64_t most);

void allocator_note_free(struct store *store, uint64_t key, uint64_t first, uint64_t count);

/* page_space.c: allocates more places for pages, if few are left. */
int allocator_replenish(struct store *store);
void allocator_note_place(struct store *store, struct place place);

/* A bit for each member whose allocator the place came from. */
uint64_t place_members(const struct place *place);

/* trim.c */
void allocator_plan_trim(struct store *store, struct span blocks);

/* Starts to trim all free space of each thin member that may hold freed blocks. */
void allocator_plan_sweep(struct store *store);

/* Whether every member is thin, and holds no freed block. */
bool allocator_is_trimmed(const struct store *store);

/* For the background fiber. With nothing to do, returns 1 and sets when to call again. */
int allocator_trim_if_due(struct store *store, uint64_t *wake_at);
