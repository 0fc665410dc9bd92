/*
 * trim.c: telling the members which space has been freed.
 *
 * The `untrimmed` spans only say where to look. A block is trimmed only if the bitmap durably has
 * it free, and cannot be allocated meanwhile. So spans can be joined across gaps when there are too
 * many. A crash forgets the spans whose frees have left the journal.
 */
#include "store/journal/transaction.h"

#define TRIM_DELAY VIOLA_SECOND
#define PARALLEL_TRIMS 8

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

struct trim {
    struct viola_child *edge;
    struct supply runs;
};

/* A trim that fails loses nothing. */
static int trim_runs(void *context, size_t unused)
{
    struct trim *trim = context;

    for (struct span run; (run = supply_take(&trim->runs, BITMAP_ROW_BITS)).end;)
        viola_submit(trim->edge, &(struct viola_request){VIOLA_TRIM, 0, run.start * BLOCK_BYTES,
                                                         (run.end - run.start) * BLOCK_BYTES});
    return 0;
}

static int trim_in_row(struct store *store, uint32_t slot, struct span blocks)
{
    struct allocator *allocator = &store->allocator;
    uint64_t key = bitmap_key(slot, blocks.start / BITMAP_ROW_BITS);
    struct trim trim;
    int err = allocator_read_row(store, key, &trim.runs);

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
    return err;
}

static int trim_some(struct store *store)
{
    struct allocator *allocator = &store->allocator;
    int err = 0;

    mutex_lock(&allocator->trimming);
    if (allocator->untrimmed_count) {
        struct span *span = &allocator->untrimmed[allocator->untrimmed_count - 1];
        uint64_t start = span->start, base = align_down(start, bitmap_key(1, 0));
        uint64_t end = min_u64(span->end, align_up(start + 1, BITMAP_ROW_BITS));

        span->start = end;
        allocator->untrimmed_count -= end == span->end;
        err = trim_in_row(store, (uint32_t)(start >> 56), (struct span){start - base, end - base});
    }
    mutex_unlock(&allocator->trimming);
    /* Yield, or a member that answers at once would keep other fibers from running. */
    viola_sleep(0);
    return err;
}

int allocator_trim_if_due(struct store *store, uint64_t *wake_at)
{
    *wake_at = store->allocator.untrimmed_count ? store->allocator.trim_at : FOREVER;
    return viola_now() < *wake_at ? 1 : trim_some(store);
}

int viola_trim_freed(struct viola_node *node, uint64_t deadline)
{
    struct store *store = store_of(node);
    int err = 0;

    while (!err && !store->is_read_only &&
           (store->allocator.untrimmed_count || store->allocator.being_trimmed.end))
        err = viola_now() < deadline ? trim_some(store) : -ETIMEDOUT;
    return err;
}
