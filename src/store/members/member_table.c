/*
 * member_table.c: the block that says who the members are.
 *
 * Invariants:
 *  - Generations alternate between two places, so a torn table leaves the previous table intact.
 *  - Before a write that a dropped member lacks is acknowledged, the drop is recorded on every
 *    remaining member and in state-dir.
 */

#include "graph/core/ownership.h"
#include "store/members/internal.h"

static uint64_t table_offset(unsigned area, uint64_t generation)
{
    return area * AREA_STRIDE + MEMBER_TABLE_OFFSET + generation % 2 * BLOCK_BYTES;
}

static bool is_possible(const struct member_table *table, const struct slot *entry)
{
    if (slot_has_role(entry) &&
        (entry->role >= VIOLA_MAX_MEMBERS || !(table->roles & viola_bit(entry->role))))
        return false;
    if (!(entry->flags & SLOT_IN))
        return !(entry->flags & SLOT_WHOLE);
    return entry == &table->slots[METADATA_SLOT] || slot_has_role(entry);
}

static bool is_valid(const struct store *store, const struct member_table *table)
{
    for (const struct slot *entry = table->slots; entry < table->slots + MOST_SLOTS; entry++)
        if (!is_possible(table, entry))
            return false;
    return is_sealed(table, sizeof(*table), MEMBER_TABLE_MAGIC, &store->label.seal.owner);
}

int member_table_read(struct store *store, struct viola_child *edge, struct member_table *table,
                      bool *is_intact)
{
    struct member_table *block = buffer_get(&store->staging, sizeof(*block));
    int result = 0;

    memset(table, 0, sizeof(*table));
    *is_intact = false;
    for (unsigned parity = 0; parity < 2; parity++) {
        bool is_found = false;
        int read_error = 0;

        for (unsigned area = 0; area < AREA_COUNT; area++) {
            int err =
                copy_read((struct copy){edge, table_offset(area, parity)}, block, sizeof(*block));

            read_error = err && err != VIOLA_CORRUPT ? err : read_error;
            if (err || !is_valid(store, block))
                continue;
            is_found = true;
            if (block->generation >= table->generation) {
                *is_intact = block->generation == table->generation;
                *table = *block;
            }
        }
        result = is_found || !read_error ? result : read_error;
    }
    viola_buffer_put(block);
    return result;
}

void member_table_changed(struct store *store)
{
    store->membership.changes++;
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (store->member_table.slots[slot].id)
            store->member_count = max_u64(store->member_count, slot + 1);
}

uint64_t roles_with(const struct store *store, unsigned flags, uint64_t ignored_slots)
{
    uint64_t roles = 0;

    for (size_t slot = 0; slot < METADATA_SLOT; slot++) {
        const struct slot *entry = &store->member_table.slots[slot];

        if ((entry->flags & flags) == flags && !(ignored_slots & viola_bit(slot)))
            roles |= slot_role_bit(entry);
    }
    return roles;
}

bool redundancy_allows(const struct store *store, uint64_t whole)
{
    uint64_t lost = store->member_table.roles & ~whole;
    bool has_lost_extra = lost & store->member_table.extra_roles;

    return spec_redundancy_key(store->node->spec) &&
           viola_count_bits(lost) <= member_table_redundancy(store) + has_lost_extra;
}

bool roles_suffice(const struct store *store, uint64_t whole)
{
    const struct member_table *table = &store->member_table;

    if (!store_is_redundant(store))
        return whole == table->roles;
    if (spec_redundancy_key(store->node->spec) && !redundancy_allows(store, whole))
        return false;
    return whole && store->node->layer->suffices(store->node, table->roles, whole);
}

bool members_suffice_without(const struct store *store, size_t slot)
{
    return roles_suffice(store,
                         roles_with(store, SLOT_WHOLE, slot < METADATA_SLOT ? viola_bit(slot) : 0));
}

void member_take_out(struct store *store, size_t slot)
{
    struct slot *entry = &store->member_table.slots[slot];

    entry->flags &= (uint8_t) ~(SLOT_IN | SLOT_WHOLE);
    entry->last_table = store->member_table.generation;
    entry->last_root = store->saved.generation;
    store->member_table.last_flushes[slot] = store->freshness.completed;
    store->members[slot].has_unnoted_intents = true;
    member_table_changed(store);
}

void member_distrust(struct store *store, size_t slot)
{
    struct slot *entry = &store->member_table.slots[slot];

    if (member_is_in(store, slot))
        member_take_out(store, slot);
    entry->flags |= store_is_external(store) ? SLOT_BARRED : 0;
    entry->last_root = LACKS_EVERYTHING;
    member_table_changed(store);
    log_about(LEVEL_ERROR, store->node->name, "'%s' lacks what was last written to it",
              member_name(store, slot));
}

/* If some member is in on both tables, one table merely failed to reach every member. */
bool member_has_diverged(const struct member_table *table, const struct member_table *own,
                         size_t slot)
{
    if ((table->slots[slot].flags & SLOT_IN) || own->generation <= table->slots[slot].last_table)
        return false;
    for (size_t other = 0; other < METADATA_SLOT; other++) {
        const struct slot *a = &table->slots[other], *b = &own->slots[other];

        if ((a->flags & b->flags & SLOT_IN) && a->id == b->id && a->tenure == b->tenure)
            return false;
    }
    return true;
}

static int write_to_member(void *context, size_t slot)
{
    struct store *store = context;
    const struct member_table *block = (const struct member_table *)store->membership.block.memory;
    struct viola_child *edge = store->members[slot].edge;
    int err = 0;

    if (!member_holds_metadata(store, slot) || !(block->slots[slot].flags & SLOT_IN))
        return 0;
    for (unsigned area = 0; !err && area < AREA_COUNT; area++)
        err = copy_write((struct copy){edge, table_offset(area, block->generation)}, block,
                         sizeof(*block));
    if (!err)
        err = store_submit(edge, &(struct viola_request){.op = VIOLA_FLUSH});
    return err == VIOLA_GONE && !member_is_in(store, slot) ? 0 : err;
}

/* After a failure the same place is written again, so that the previous table stays intact. */
static int write_table(struct store *store)
{
    /* A host that has lost ownership must not write a table that diverges from the new owner's. */
    if (cluster_hooks && (node_is_broken(store->node) || cluster_hooks->confirm() < 0))
        return -EIO;

    struct member_table *block = (struct member_table *)store->membership.block.memory;
    uint64_t before = store->member_table.generation, changes = store->membership.changes;
    uint64_t next = max_u64(before, store->membership.generation_floor) + 1;

    store->membership.generation_floor = store->member_table.generation =
        next + (next % 2 == before % 2);
    *block = store->member_table;
    seal_block(block, sizeof(*block), MEMBER_TABLE_MAGIC, store->label.seal.owner);
    assert(is_valid(store, block));

    int err = viola_parallel(MOST_SLOTS, write_to_member, store);
    if (err) {
        store->member_table.generation = before;
        return err;
    }
    if (changes != store->membership.changes)
        return 0;
    if (store_is_redundant(store) && (store->label.flags & LABEL_READY))
        host_record_save(store, block);
    store->membership.changes_saved = changes;
    if (changes != store->membership.changes)
        return 0;
    store->membership.former_redundancy = 0;
    if (store->tail.header)
        store->tail.header->dropped = 0;
    if (store->schema.flags & VIOLA_FILLS_ROLES)
        members_announce(store);
    return 0;
}

int member_table_sync(struct store *store)
{
    uint64_t wanted = store->membership.changes;
    int err = store->is_broken ? -EIO : 0;

    if (err || store->membership.changes_saved >= wanted || store->is_read_only ||
        store->membership.defers_saving)
        return err;
    mutex_lock(&store->membership.saving);
    while (!err && store->membership.changes_saved < wanted)
        err = store->is_broken ? -EIO : write_table(store);
    mutex_unlock(&store->membership.saving);
    if (!err)
        store_write_off_members(store->node);
    return err;
}
