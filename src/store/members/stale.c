/*
 * stale.c: the regions that each member has missed.
 *
 * Invariants:
 *  - Whatever a member that is out lacks is marked here, or is under an intent. Before an intent is
 *    dropped, its range is marked for the members that went out while it existed.
 *  - A mark is cleared only after the member is flushed, and only if it stayed in while rebuilt.
 *  - A member becomes whole only after its last mark is durably gone.
 */
#include "store/journal/transaction.h"
#include "store/members/internal.h"

static struct span regions_touched(struct span bytes)
{
    return (struct span){bytes.start / VIOLA_STALE_REGION,
                         divide_up(bytes.end, VIOLA_STALE_REGION)};
}

static uint64_t region_count(struct store *store)
{
    return divide_up(layout_extent(store), VIOLA_STALE_REGION);
}

static int change_regions(struct store *store, size_t slot, struct span regions, bool is_stale)
{
    struct transaction transaction;
    int err = 0;

    while (!err && regions.start < regions.end) {
        uint64_t end = min_u64(regions.end, (regions.start / BITMAP_ROW_BITS + VIOLA_MAX_CHANGES) *
                                                BITMAP_ROW_BITS);

        transaction_begin(&transaction, store);
        bitmap_change(&transaction, TABLE_STALE, slot, (struct span){regions.start, end}, is_stale);
        err = transaction_commit(&transaction, VIOLA_UNORDERED);
        regions.start = end;
    }
    return err;
}

bool stale_touches(struct store *store, size_t slot, struct span bytes)
{
    return bitmap_contains(store, TABLE_STALE, slot, regions_touched(bytes), true) != 0;
}

static int mark(struct store *store, size_t slot, struct span bytes)
{
    struct span regions = regions_touched(bytes);

    regions.end = min_u64(regions.end, region_count(store));
    int found = bitmap_contains(store, TABLE_STALE, slot, regions, false);
    return found > 0 ? change_regions(store, slot, regions, true) : found;
}

static bool is_out(const struct store *store, size_t slot)
{
    return member_has_role(store, slot) && !member_is_in(store, slot);
}

int stale_note_missed(struct store *store, struct span span)
{
    int err = 0;

    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        if (!is_out(store, slot))
            continue;
        /* A rebuild from before the member went out may still be about to clear marks. */
        mutex_lock(&store->membership.marking);
        err = mark(store, slot, span);
        mutex_unlock(&store->membership.marking);
    }
    return err;
}

int stale_note_intents(struct store *store)
{
    int err = 0;

    mutex_lock(&store->membership.marking);
    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        struct member *member = &store->members[slot];

        if (!member->has_unnoted_intents)
            continue;
        for (size_t i = 0; !err && is_out(store, slot) && i < store->intents.end; i++)
            err = mark(store, slot, store->intents.slots[i].span);
        member->has_unnoted_intents = err;
    }
    mutex_unlock(&store->membership.marking);
    return err;
}

int stale_set_all(struct store *store, size_t slot, bool is_stale)
{
    mutex_lock(&store->membership.marking);
    int err = change_regions(store, slot, (struct span){0, region_count(store)}, is_stale);
    mutex_unlock(&store->membership.marking);
    return err;
}

int viola_is_stale(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !member_is_in(store, slot))
        return 1;
    if (store->member_table.slots[slot].flags & SLOT_WHOLE)
        return 0;
    return bitmap_contains(store, TABLE_STALE, slot, regions_touched(span_of(offset, length)),
                           true);
}

int viola_next_stale(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t *length)
{
    struct store *store = store_of(node);
    uint64_t size = layout_extent(store);
    struct span run;

    if (slot >= METADATA_SLOT || *offset >= size)
        return -ENOENT;

    int err = bitmap_find_run(store, TABLE_STALE, slot,
                              regions_touched((struct span){*offset, size}), &run);
    if (err)
        return err;
    *offset = max_u64(*offset, run.start * VIOLA_STALE_REGION);
    *length = min_u64(run.end * VIOLA_STALE_REGION, size) - *offset;
    return 0;
}

int viola_mark_stale(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length)
{
    struct store *store = store_of(node);

    if (!member_has_role(store, slot))
        return -EINVAL;
    mutex_lock(&store->membership.marking);
    if (!members_suffice_without(store, slot)) {
        mutex_unlock(&store->membership.marking);
        return viola_fail(node, EBUSY, "it cannot do without '%s'", member_name(store, slot));
    }
    /* Save the member table first, since the marks of a whole member are ignored. */
    store->member_table.slots[slot].flags &= (uint8_t)~SLOT_WHOLE;
    member_table_changed(store);
    members_announce(store);
    int err = member_table_sync(store);
    if (!err)
        err = mark(store, slot, span_of(offset, length));
    mutex_unlock(&store->membership.marking);
    members_announce(store);
    return err ? err : journal_sync(store, store->journal.head);
}

static void make_whole(struct store *store, size_t slot)
{
    store->member_table.slots[slot].flags |= SLOT_WHOLE;
    log_about(LEVEL_INFO, store->node->name, "'%s' is whole", member_name(store, slot));
    member_table_changed(store);
    members_prune_role(store, slot);
    members_announce(store);
    membership_job_start(store);
}

int stale_promote(struct store *store, size_t slot)
{
    const struct slot *entry = &store->member_table.slots[slot];
    uint64_t offset = 0, length;

    mutex_lock(&store->membership.marking);
    uint32_t tenure = entry->tenure;
    bool is_due = member_is_rebuilding(store, slot);
    int err = is_due ? viola_next_stale(store->node, slot, &offset, &length) : 0;
    if (err == -ENOENT) {
        err = journal_sync(store, store->journal.head);
        if (!err && member_is_in(store, slot) && entry->tenure == tenure)
            make_whole(store, slot);
    }
    mutex_unlock(&store->membership.marking);
    return err ? err : member_table_sync(store);
}

int viola_mark_current(struct viola_node *node, size_t slot, uint32_t tenure, uint64_t offset,
                       uint64_t length)
{
    struct store *store = store_of(node);
    struct span regions = {divide_up(offset, VIOLA_STALE_REGION),
                           (offset + length) / VIOLA_STALE_REGION};
    int err = viola_flush(viola_member(node, slot));

    /* A copy from before the rebuild must not pass for the member once the marks are gone. */
    if (!err)
        err = members_flush_writes(store);
    if (err)
        return err;
    if (offset + length >= layout_extent(store))
        regions.end = region_count(store);
    mutex_lock(&store->membership.marking);
    bool is_same_tenure =
        member_is_in(store, slot) && store->member_table.slots[slot].tenure == tenure;
    err = is_same_tenure ? change_regions(store, slot, regions, false) : VIOLA_GONE;
    mutex_unlock(&store->membership.marking);
    return err ? err : stale_promote(store, slot);
}
