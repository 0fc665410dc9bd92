/*
 * member_table.c: the block that says who the members are.
 *
 * Invariants:
 *  - Generations alternate between two places, so a roster that tears leaves the one before it.
 *  - A drop is on every member that is left, and in state-dir, before anything is acknowledged that
 *    the dropped member lacks.
 */
#include <stdlib.h>
#include <string.h>

#include "graph/core/ownership.h"
#include "store/members/member.h"

static uint64_t roster_offset(unsigned front, uint64_t generation)
{
    return front * FRONT_STRIDE + ROSTER_OFFSET + generation % 2 * BLOCK_BYTES;
}

static bool is_possible(const struct roster *roster, const struct seat *seat)
{
    if (seat_has_role(seat) &&
        (seat->role >= VIOLA_MAX_MEMBERS || !(roster->roles & viola_bit(seat->role))))
        return false;
    if (!(seat->flags & SEAT_IN))
        return !(seat->flags & SEAT_WHOLE);
    return seat == &roster->seats[METADATA_SLOT] || seat_has_role(seat);
}

static bool is_valid(const struct store *store, const struct roster *roster)
{
    for (const struct seat *seat = roster->seats; seat < roster->seats + MOST_SLOTS; seat++)
        if (!is_possible(roster, seat))
            return false;
    return is_sealed(roster, sizeof(*roster), ROSTER_MAGIC, &store->label.seal.owner);
}

int roster_read(struct store *store, struct viola_child *edge, struct roster *roster,
                bool *is_intact)
{
    struct roster *block = buffer_get(&store->staging, sizeof(*block));
    int result = 0;

    memset(roster, 0, sizeof(*roster));
    *is_intact = false;
    for (unsigned parity = 0; parity < 2; parity++) {
        bool is_found = false;
        int read_error = 0;

        for (unsigned front = 0; front < FRONT_COUNT; front++) {
            int err =
                copy_read((struct copy){edge, roster_offset(front, parity)}, block, sizeof(*block));

            read_error = err && err != VIOLA_CORRUPT ? err : read_error;
            if (err || !is_valid(store, block))
                continue;
            is_found = true;
            if (block->generation >= roster->generation) {
                *is_intact = block->generation == roster->generation;
                *roster = *block;
            }
        }
        result = is_found || !read_error ? result : read_error;
    }
    viola_buffer_put(block);
    return result;
}

void roster_changed(struct store *store)
{
    store->roster_changes++;
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (store->roster.seats[slot].id)
            store->member_count = max_u64(store->member_count, slot + 1);
}

uint64_t roster_roles_with(const struct roster *roster, unsigned flags)
{
    uint64_t roles = 0;

    for (const struct seat *seat = roster->seats; seat < roster->seats + METADATA_SLOT; seat++)
        if ((seat->flags & flags) == flags)
            roles |= seat_role_bit(seat);
    return roles;
}

bool roster_suffices_without(const struct store *store, size_t slot)
{
    const struct roster *roster = &store->roster;
    uint64_t whole = 0;

    for (size_t other = 0; other < METADATA_SLOT; other++)
        if (other != slot && (roster->seats[other].flags & SEAT_WHOLE))
            whole |= seat_role_bit(&roster->seats[other]);
    if (!store_is_redundant(store))
        return whole == roster->roles;
    return whole && store->node->layer->suffices(store->node, roster->roles, whole);
}

void roster_take_out(struct store *store, size_t slot)
{
    struct seat *seat = &store->roster.seats[slot];

    seat->flags &= (uint8_t) ~(SEAT_IN | SEAT_WHOLE);
    seat->last_roster = store->roster.generation;
    seat->last_root = store->saved.generation;
    store->roster.last_flushes[slot] = store->flushes_completed;
    store->members[slot].has_unnoted_intents = true;
    roster_changed(store);
}

void member_distrust(struct store *store, size_t slot)
{
    struct seat *seat = &store->roster.seats[slot];

    if (member_is_in(store, slot))
        roster_take_out(store, slot);
    seat->flags |= store_is_external(store) ? SEAT_BARRED : 0;
    seat->last_root = LACKS_EVERYTHING;
    roster_changed(store);
    log_about(LEVEL_ERROR, store->node->name, "'%s' lacks what was last written to it",
              member_name(store, slot));
}

/* A roster that reached only some members has another that is in on both sides. */
bool roster_has_run_apart(const struct roster *roster, const struct roster *own, size_t slot)
{
    if ((roster->seats[slot].flags & SEAT_IN) || own->generation <= roster->seats[slot].last_roster)
        return false;
    for (size_t other = 0; other < METADATA_SLOT; other++) {
        const struct seat *a = &roster->seats[other], *b = &own->seats[other];

        if ((a->flags & b->flags & SEAT_IN) && a->id == b->id && a->tenure == b->tenure)
            return false;
    }
    return true;
}

static int write_to_member(void *context, size_t slot)
{
    struct store *store = context;
    const struct roster *block = (const struct roster *)store->roster_block.memory;
    struct viola_child *edge = store->members[slot].edge;
    int err = 0;

    if (!member_holds_metadata(store, slot) || !(block->seats[slot].flags & SEAT_IN))
        return 0;
    for (unsigned front = 0; !err && front < FRONT_COUNT; front++)
        err = copy_write((struct copy){edge, roster_offset(front, block->generation)}, block,
                         sizeof(*block));
    if (!err)
        err = store_submit(edge, &(struct viola_request){.op = VIOLA_FLUSH});
    return err == VIOLA_GONE && !member_is_in(store, slot) ? 0 : err;
}

/* One that has failed is written to the same place again, so the other stays whole. */
static int write_roster(struct store *store)
{
    /* A former owner would leave a roster that has run apart from the next one's. */
    if (cluster_hooks && (store->node->is_broken || cluster_hooks->confirm() < 0))
        return -EIO;

    struct roster *block = (struct roster *)store->roster_block.memory;
    uint64_t before = store->roster.generation, changes = store->roster_changes;
    uint64_t next = max_u64(before, store->roster_floor) + 1;

    store->roster_floor = store->roster.generation = next + (next % 2 == before % 2);
    *block = store->roster;
    seal_block(block, sizeof(*block), ROSTER_MAGIC, store->label.seal.owner);
    assert(is_valid(store, block));

    int err = viola_parallel(MOST_SLOTS, write_to_member, store);
    if (err) {
        store->roster.generation = before;
        return err;
    }
    if (changes != store->roster_changes)
        return 0;
    if (store_is_redundant(store) && (store->label.flags & LABEL_READY))
        roster_remember(store, block);
    store->roster_changes_saved = changes;
    if (store->tail.header && changes == store->roster_changes)
        store->tail.header->dropped = 0;
    return 0;
}

int roster_sync(struct store *store)
{
    uint64_t wanted = store->roster_changes;
    int err = store->is_broken ? -EIO : 0;

    if (err || store->roster_changes_saved >= wanted || store->is_read_only ||
        store->withholds_roster)
        return err;
    mutex_lock(&store->saving_roster);
    while (!err && store->roster_changes_saved < wanted)
        err = store->is_broken ? -EIO : write_roster(store);
    mutex_unlock(&store->saving_roster);
    if (!err)
        store_write_off_members(store->node);
    return err;
}
