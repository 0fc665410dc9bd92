/*
 * join.c: copying the store to a child, the joiner, while the store is in use.
 *
 * Metadata that is written meanwhile goes to the joiner too, and a range lock keeps the copying
 * from overwriting it. Nothing reads from the joiner, and it is not in, until the copy is complete.
 */

#include "graph/fault/loss.h"
#include "store/journal/transaction.h"
#include "store/members/internal.h"

/* The joiner's old member tables could outrank the table that it is about to get. */
static int erase_old_tables(struct store *store, struct viola_child *edge)
{
    struct viola_request zero = {VIOLA_ZERO, VIOLA_NO_HOLE, layout_payload_offset(store),
                                 store->label.geometry.payload_bytes};
    int err = store_submit(edge, &zero);

    for (unsigned area = 0; !err && area < AREA_COUNT; area++) {
        zero.offset = area * AREA_STRIDE + MEMBER_TABLE_OFFSET;
        zero.length = 2 * BLOCK_BYTES;
        err = store_submit(edge, &zero);
    }
    return err;
}

/* Makes the child's stale regions and description durable, before anything on it changes. */
static int prepare(struct candidate *candidate, bool lacks_everything)
{
    struct store *store = candidate->store;
    size_t slot = candidate->slot;
    int err = stale_note_intents(store);

    if (!err && lacks_everything && store_is_redundant(store))
        err = stale_set_all(store, slot, true);
    if (!err && lacks_everything) {
        recent_forget(store, slot);
        err = recent_save(store);
    }
    if (!err)
        err = member_describe(store, slot);
    if (!err && store_takes_loans(store))
        err = recall_fixed_pages(store, layout_pages_within(store, store->root.members[slot].size));
    /* The child may have lost the payloads of recorded writes along with its cache. */
    if (!err)
        err = viola_forget_records(store->node);
    return err ? err : checkpoint(store);
}

static bool is_empty_role(const struct store *store, unsigned role)
{
    return (store->schema.flags & VIOLA_FILLS_ROLES) &&
           !(store->member_table.roles & viola_bit(role));
}

/* A layer's older format may not be able to give some data more redundancy than the rest. */
static bool is_raising_redundancy(const struct store *store)
{
    const struct node_spec *spec = store->node->spec;
    const struct viola_param *key = spec_redundancy_key(spec);

    return key && store->label.layer_version >= store->schema.version &&
           spec->values[key - store->node->layer->params].number > viola_redundancy(store->node);
}

static void take_in(struct candidate *candidate, unsigned role, unsigned replaced)
{
    struct store *store = candidate->store;
    struct slot *entry = &store->member_table.slots[candidate->slot];

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (member_has_role(store, slot) && store->member_table.slots[slot].role == replaced)
            store->member_table.slots[slot].flags |= SLOT_RETIRED;
    recent_forget_last_write(store, candidate->slot);
    entry->role = (uint8_t)role;
    entry->flags &= SLOT_RETIRED;
    entry->flags |=
        store_is_redundant(store) && !is_empty_role(store, role) ? SLOT_IN : SLOT_IN | SLOT_WHOLE;
    entry->tenure++;
    if (is_empty_role(store, role) && is_raising_redundancy(store))
        store->member_table.extra_roles |= viola_bit(role);
    store->member_table.roles |= viola_bit(role);
    candidate->admitted_at = viola_now();
    store->members[candidate->slot].awaited_until = 0;
    member_table_changed(store);
    layout_set_windows(store);
    node_write_off(candidate->edge->node, false);
    /* Tell the layer before any wait: from now on, writes that skip this member leave no mark. */
    members_announce(store);
}

int member_join(struct candidate *candidate, unsigned role, unsigned replaced,
                bool lacks_everything)
{
    struct store *store = candidate->store;
    struct viola_child *edge = candidate->edge;
    const struct slot *entry = &store->member_table.slots[candidate->slot];
    bool is_holder = store->members[candidate->slot].is_holder;
    uint8_t role_before = entry->role;

    candidate->bypasses_guard = true;
    candidate->has_failed_write = false;
    bool was_empty = is_empty_role(store, role);
    int err = was_empty ? stale_set_all(store, candidate->slot, false) : 0;
    if (!err)
        err = prepare(candidate, lacks_everything && !was_empty);
    store->membership.joiner = candidate;
    store->membership.joiner_role = role;
    if (!err && is_holder)
        err = erase_old_tables(store, edge);
    if (!err && is_holder)
        err = joiner_copy_metadata(store);
    if (!err)
        err = flush_count_install(store, edge);

    mutex_lock(&store->checkpoint.lock);
    if (!err && is_holder)
        err = root_install(store, edge);
    if (!err && is_holder)
        err = label_install(store, edge, candidate->slot, entry->id);
    if (!err)
        err = store_submit(edge, &(struct viola_request){.op = VIOLA_FLUSH});
    if (!err && (candidate->has_failed_write || entry->role != role_before ||
                 was_empty != is_empty_role(store, role) || (entry->flags & SLOT_BARRED)))
        err = -EIO;
    store->membership.joiner = NULL;
    candidate->bypasses_guard = false;
    if (!err)
        take_in(candidate, role, replaced);
    mutex_unlock(&store->checkpoint.lock);
    if (err)
        return err;

    log_about(LEVEL_INFO, store->node->name, "'%s' is in", candidate_name(candidate));
    store->config_copy.saved_hash = 0;
    config_copy_save_soon(store->node);
    err = member_table_sync(store);
    return err ? err : stale_promote(store, candidate->slot);
}
