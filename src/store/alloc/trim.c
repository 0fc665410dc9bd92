/*
 * trim.c: telling the members which space has been freed.
 *
 * The `untrimmed` spans only say where to look. A block is trimmed only if the bitmap durably has
 * it free, and cannot be allocated meanwhile. So spans can be joined across gaps when there are too
 * many.
 *
 * A crash forgets the spans whose frees have left the journal, and the blocks that were written but
 * not kept. A thin member would hold those blocks for ever, so a sweep trims all its free space.
 */
#include "store/journal/transaction.h"

#define TRIM_DELAY VIOLA_SECOND
#define PARALLEL_TRIMS 8
#define SWEEP_PAUSE 4 /* times the duration of the step before it */

static uint64_t distance(struct span a, struct span b)
{
    return subtract_or_zero(max_u64(a.start, b.start), min_u64(a.end, b.end));
}

void allocator_plan_trim(struct store *store, struct span blocks)
{
    struct allocator *allocator = &store->allocator;
    size_t count = allocator->untrimmed_count, nearest = 0;
    /* Leave room for one span of each member, since spans of different members cannot join. */
    bool is_crowded = count >= MOST_UNTRIMMED - VIOLA_MAX_MEMBERS;
    uint64_t least = UINT64_MAX;

    for (size_t i = count; least && i-- > (is_crowded ? 0 : subtract_or_zero(count, 8));) {
        const struct span *span = &allocator->untrimmed[i];

        if (span->start >> 56 == blocks.start >> 56 && distance(*span, blocks) < least) {
            least = distance(*span, blocks);
            nearest = i;
        }
    }
    if (!count) {
        allocator->trim_at = viola_now() + TRIM_DELAY;
        wake_all(&store->work_arrived);
    }
    if (least == 0 || (is_crowded && least != UINT64_MAX)) {
        struct span *span = &allocator->untrimmed[nearest];

        *span = (struct span){min_u64(span->start, blocks.start), max_u64(span->end, blocks.end)};
    } else if (count < MOST_UNTRIMMED) {
        allocator->untrimmed[allocator->untrimmed_count++] = blocks;
    }
}

void viola_allocation_abandon(struct viola_node *node, struct viola_allocation *allocation)
{
    viola_allocation_end(node, allocation);
    if (member_needs_trims(store_of(node), allocation->slot))
        allocator_plan_trim(store_of(node),
                            span_of(bitmap_key(allocation->slot, allocation->offset / BLOCK_BYTES),
                                    allocation->length / BLOCK_BYTES));
}

struct trim {
    struct viola_child *edge;
    struct supply runs;
    bool has_failed;
};

/* A trim that fails loses no data. The next sweep makes up for it. */
static int trim_runs(void *context, size_t unused)
{
    struct trim *trim = context;

    for (struct span run; (run = supply_take(&trim->runs, BITMAP_ROW_BITS)).end;)
        trim->has_failed |=
            viola_submit(trim->edge, &(struct viola_request){VIOLA_TRIM, 0, run.start * BLOCK_BYTES,
                                                             (run.end - run.start) * BLOCK_BYTES}) <
            0;
    return 0;
}

static int trim_in_row(struct store *store, uint32_t slot, struct span blocks)
{
    struct allocator *allocator = &store->allocator;
    uint64_t key = bitmap_key(slot, blocks.start / BITMAP_ROW_BITS);
    struct trim trim = {0};
    int err = allocator_read_row(store, key, &trim.runs);

    if (err)
        allocator->swept &= ~viola_bit(slot);
    supply_strike(&trim.runs, (struct span){0, blocks.start});
    supply_strike(&trim.runs, (struct span){blocks.end, UINT64_MAX});
    if (err || is_all_zero(trim.runs.usable, sizeof(trim.runs.usable)))
        return err;
    allocator->trims++;
    allocator->being_trimmed = span_of(bitmap_key(slot, blocks.start), blocks.end - blocks.start);
    allocator_withhold(store, key, blocks);
    err = allocator_await_frees(store, key);
    trim.edge = store->members[slot].edge;
    if (!err && member_takes_allocations(store, slot))
        viola_parallel(PARALLEL_TRIMS, trim_runs, &trim);
    allocator->being_trimmed = (struct span){0};
    allocator->trims++;
    if (err || trim.has_failed || !member_needs_trims(store, slot))
        allocator->swept &= ~viola_bit(slot);
    return err;
}

void allocator_plan_sweep(struct store *store)
{
    struct allocator *allocator = &store->allocator;

    for (uint32_t slot = 0; (store->schema.flags & VIOLA_ALLOCATES) && slot < store->member_count;
         slot++) {
        if (!member_needs_trims(store, slot)) {
            allocator->swept &= ~viola_bit(slot);
        } else if (!(allocator->swept & viola_bit(slot))) {
            allocator->swept |= viola_bit(slot);
            allocator->sweeping |= viola_bit(slot);
            allocator->sweep_block = 0;
            wake_all(&store->work_arrived);
        }
    }
}

static bool has_freed_blocks(const struct allocator *allocator)
{
    return allocator->untrimmed_count || allocator->being_trimmed.end;
}

bool allocator_is_trimmed(const struct store *store)
{
    for (uint32_t slot = 0; slot < store->member_count; slot++)
        if (member_is_in(store, slot) && !(store->allocator.swept & viola_bit(slot)))
            return false;
    return (store->schema.flags & VIOLA_ALLOCATES) && !has_freed_blocks(&store->allocator) &&
           !store->allocator.sweeping && !store->allocator.trimming.is_locked;
}

/* Returns the first block from `block` on that the member may hold, or `end`. Asking about data
 * would read the member's map, so the first question is about one block only. */
static uint64_t skip_hole(struct store *store, uint32_t slot, uint64_t block, uint64_t end)
{
    for (uint64_t count = 1; block < end; count = end - block) {
        uint64_t length = count * BLOCK_BYTES;
        uint32_t flags;

        viola_first_extent(store->members[slot].edge, block * BLOCK_BYTES, &length, &flags);
        if (!(flags & VIOLA_EXTENT_HOLE))
            break;
        block += length / BLOCK_BYTES;
        if (count > 1)
            break;
    }
    return block;
}

static bool is_row_in_use(struct store *store, uint32_t slot, uint64_t block)
{
    uint64_t key = bitmap_key(slot, block / BITMAP_ROW_BITS), row[ROW_WORDS];

    return table_get(store, TABLE_SPACE, &key, row) != -ENOENT;
}

static int sweep_row(struct store *store)
{
    struct allocator *allocator = &store->allocator;
    uint32_t slot = (uint32_t)viola_lowest_bit(allocator->sweeping);
    uint64_t end = member_needs_trims(store, slot) ? allocator_end(store, slot) : 0;
    uint64_t from = allocator->sweep_block, sweeping = allocator->sweeping, began = viola_now();
    uint64_t start = is_row_in_use(store, slot, from) ? from : skip_hole(store, slot, from, end);
    uint64_t stop = min_u64(align_up(start + 1, BITMAP_ROW_BITS), end);
    int err = start < end ? trim_in_row(store, slot, (struct span){start, stop}) : 0;

    allocator->sweep_at = viola_now() + SWEEP_PAUSE * (viola_now() - began);
    if (!end)
        allocator->swept &= ~viola_bit(slot);
    /* The sweep may have been started again meanwhile. */
    if (allocator->sweep_block != from || allocator->sweeping != sweeping)
        return err;
    allocator->sweep_block = stop < end ? stop : 0;
    if (stop == end)
        allocator->sweeping &= ~viola_bit(slot);
    return err;
}

/* Trims one row: of what has been freed if `is_due`, and otherwise of the sweep. */
static int trim_some(struct store *store, bool is_due)
{
    struct allocator *allocator = &store->allocator;
    int err = 0;

    mutex_lock(&allocator->trimming);
    if (is_due && allocator->untrimmed_count) {
        struct span *span = &allocator->untrimmed[allocator->untrimmed_count - 1];
        uint64_t start = span->start, base = align_down(start, bitmap_key(1, 0));
        uint64_t end = min_u64(span->end, align_up(start + 1, BITMAP_ROW_BITS));

        span->start = end;
        allocator->untrimmed_count -= end == span->end;
        err = trim_in_row(store, (start >> 56) % VIOLA_MAX_MEMBERS,
                          (struct span){start - base, end - base});
    } else if (allocator->sweeping) {
        err = sweep_row(store);
    }
    mutex_unlock(&allocator->trimming);
    /* Yield, or a member that answers at once would keep other fibers from running. */
    viola_sleep(0);
    return err;
}

int allocator_trim_if_due(struct store *store, uint64_t *wake_at)
{
    const struct allocator *allocator = &store->allocator;
    uint64_t trim_at = allocator->untrimmed_count ? allocator->trim_at : FOREVER;

    *wake_at = min_u64(trim_at, allocator->sweeping ? allocator->sweep_at : FOREVER);
    return viola_now() < *wake_at ? 1 : trim_some(store, viola_now() >= trim_at);
}

int viola_trim_freed(struct viola_node *node, uint64_t deadline)
{
    struct store *store = store_of(node);
    int err = 0;

    /* A sweep of a large member takes long, so it keeps its own pace unless space is short. */
    while (!err && !store->is_read_only &&
           (has_freed_blocks(&store->allocator) ||
            (store->allocator.sweeping && allocator_is_nearly_full(store))))
        err = viola_now() < deadline ? trim_some(store, true) : -ETIMEDOUT;
    return err;
}
