/*
 * stale.c: the regions that each member has missed.
 *
 * Invariants:
 *  - What a member that is out lacks is marked here, or under an intent. An intent is dropped only
 *    after it has been marked for those that went out while it stood.
 *  - A mark is cleared only after the member has been flushed, in the tenure that rebuilt it.
 *  - A member becomes whole only after its last mark is durably gone.
 */
#include "graph/core/graph.h"
#include "store/journal/transaction.h"
#include "store/members/member.h"

static uint64_t row_key(size_t slot, uint64_t region)
{
    return (uint64_t)slot << 56 | region / STALE_ROW_REGIONS;
}

static bool has_bit(const uint8_t *row, uint64_t region)
{
    return row[region % STALE_ROW_REGIONS / 8] >> region % 8 & 1;
}

static struct span regions_touched(struct span bytes)
{
    return (struct span){bytes.start / VIOLA_STALE_REGION,
                         divide_up(bytes.end, VIOLA_STALE_REGION)};
}

static uint64_t region_count(struct store *store)
{
    return divide_up(viola_common_size(store->node), VIOLA_STALE_REGION);
}

static int change_regions(struct store *store, size_t slot, struct span regions, bool is_stale)
{
    struct transaction transaction;
    int err = 0;

    transaction_begin(&transaction, store);
    for (uint64_t region = regions.start, count; !err && region < regions.end; region += count) {
        uint64_t key = row_key(slot, region), first = region % STALE_ROW_REGIONS;

        count = min_u64(regions.end - region, STALE_ROW_REGIONS - first);
        transaction_add(&transaction,
                        (struct operation){is_stale ? OPERATION_SET_BITS : OPERATION_CLEAR_BITS,
                                           TABLE_STALE, 0, (uint16_t)first, (uint16_t)count},
                        &key, NULL);
        if (transaction.changes == VIOLA_MAX_CHANGES || region + count == regions.end) {
            err = transaction_commit(&transaction, VIOLA_UNORDERED);
            transaction_begin(&transaction, store);
        }
    }
    return err;
}

/* 1 if any of the regions has that value. */
static int find_value(struct store *store, size_t slot, struct span regions, bool value)
{
    uint8_t row[STALE_ROW_BYTES];

    for (uint64_t region = regions.start; region < regions.end; region++) {
        uint64_t key = row_key(slot, region);
        int err = region == regions.start || region % STALE_ROW_REGIONS == 0
                      ? table_get(store, TABLE_STALE, &key, row)
                      : 0;

        if (err && err != -ENOENT)
            return err;
        if (has_bit(row, region) == value)
            return 1;
    }
    return 0;
}

bool stale_touches(struct store *store, size_t slot, struct span bytes)
{
    return find_value(store, slot, regions_touched(bytes), true) != 0;
}

static int mark(struct store *store, size_t slot, struct span bytes)
{
    struct span regions = regions_touched(bytes);

    regions.end = min_u64(regions.end, region_count(store));
    int found = find_value(store, slot, regions, false);
    return found > 0 ? change_regions(store, slot, regions, true) : found;
}

static bool is_out(const struct store *store, size_t slot)
{
    return seat_has_role(&store->roster.seats[slot]) && !member_is_in(store, slot);
}

int stale_note_missed(struct store *store, struct span span)
{
    int err = 0;

    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        if (!is_out(store, slot))
            continue;
        /* A rebuild of its last tenure may still be about to clear marks. */
        mutex_lock(&store->marking);
        err = mark(store, slot, span);
        mutex_unlock(&store->marking);
    }
    return err;
}

int stale_note_intents(struct store *store)
{
    int err = 0;

    mutex_lock(&store->marking);
    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        struct member *member = &store->members[slot];

        if (!member->has_unnoted_intents)
            continue;
        for (size_t i = 0; !err && is_out(store, slot) && i < store->intents.end; i++)
            err = mark(store, slot, store->intents.slots[i].span);
        member->has_unnoted_intents = err;
    }
    mutex_unlock(&store->marking);
    return err;
}

int stale_set_all(struct store *store, size_t slot, bool is_stale)
{
    mutex_lock(&store->marking);
    int err = change_regions(store, slot, (struct span){0, region_count(store)}, is_stale);
    mutex_unlock(&store->marking);
    return err;
}

int viola_is_stale(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !member_is_in(store, slot))
        return 1;
    if (store->roster.seats[slot].flags & SEAT_WHOLE)
        return 0;
    return find_value(store, slot, regions_touched(span_of(offset, length)), true);
}

int viola_next_stale(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t *length)
{
    struct store *store = store_of(node);
    uint64_t size = viola_common_size(node), region = *offset / VIOLA_STALE_REGION;
    uint8_t row[STALE_ROW_BYTES];

    while (slot < METADATA_SLOT && *offset < size && region < region_count(store)) {
        uint64_t key = row_key(slot, region);
        int err = table_seek(store, TABLE_STALE, &key, row);

        if (err || key >> 56 != slot)
            return err ? err : -ENOENT;

        uint64_t base = (key - row_key(slot, 0)) * STALE_ROW_REGIONS;
        uint64_t limit = min_u64(base + STALE_ROW_REGIONS, region_count(store));
        for (region = max_u64(region, base); region < limit && !has_bit(row, region);)
            region++;

        uint64_t end = region;
        while (end < limit && has_bit(row, end))
            end++;
        if (end == region)
            continue;
        *offset = max_u64(*offset, region * VIOLA_STALE_REGION);
        *length = min_u64(end * VIOLA_STALE_REGION, size) - *offset;
        return 0;
    }
    return -ENOENT;
}

int viola_mark_stale(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !seat_has_role(&store->roster.seats[slot]))
        return -EINVAL;
    mutex_lock(&store->marking);
    if (!roster_suffices_without(store, slot)) {
        mutex_unlock(&store->marking);
        return viola_fail(node, EBUSY, "it cannot do without '%s'", member_name(store, slot));
    }
    /* The roster first: a whole member's marks would not be looked at. */
    store->roster.seats[slot].flags &= (uint8_t)~SEAT_WHOLE;
    roster_changed(store);
    members_announce(store);
    int err = roster_sync(store);
    if (!err)
        err = mark(store, slot, span_of(offset, length));
    mutex_unlock(&store->marking);
    members_announce(store);
    return err ? err : journal_sync(store, store->journal.head);
}

static void make_whole(struct store *store, size_t slot)
{
    struct seat *seats = store->roster.seats;

    seats[slot].flags |= SEAT_WHOLE;
    log_about(LEVEL_INFO, store->node->name, "'%s' is whole", member_name(store, slot));
    roster_changed(store);
    members_prune_role(store, slot);
    members_announce(store);
    members_review_soon(store);
}

int stale_promote(struct store *store, size_t slot)
{
    const struct seat *seat = &store->roster.seats[slot];
    uint64_t offset = 0, length;

    mutex_lock(&store->marking);
    uint32_t tenure = seat->tenure;
    bool is_due = (seat->flags & (SEAT_IN | SEAT_WHOLE)) == SEAT_IN;
    int err = is_due ? viola_next_stale(store->node, slot, &offset, &length) : 0;
    if (err == -ENOENT) {
        err = journal_sync(store, store->journal.head);
        if (!err && member_is_in(store, slot) && seat->tenure == tenure)
            make_whole(store, slot);
    }
    mutex_unlock(&store->marking);
    return err ? err : roster_sync(store);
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
    if (offset + length >= viola_common_size(node))
        regions.end = region_count(store);
    mutex_lock(&store->marking);
    bool is_same_tenure = member_is_in(store, slot) && store->roster.seats[slot].tenure == tenure;
    err = is_same_tenure ? change_regions(store, slot, regions, false) : VIOLA_GONE;
    mutex_unlock(&store->marking);
    return err ? err : stale_promote(store, slot);
}
