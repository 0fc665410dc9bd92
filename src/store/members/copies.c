/*
 * copies.c: I/O on all copies of a block of metadata, and flushing the members.
 *
 * Metadata is written with VIOLA_NO_HOLE, so that it can be overwritten when a thin member is full.
 */
#include "graph/io/request.h"
#include "store/store.h"

static bool is_for_role(const struct store *store, uint64_t address, size_t slot, unsigned role)
{
    return address_slot(address) == EVERY_HOLDER
               ? layout_has_block(store, slot, address_offset(address))
               : address_slot(address) == ROLE_SLOT + role;
}

static bool is_on(const struct store *store, uint64_t address, size_t slot)
{
    return address_slot(address) == slot ||
           is_for_role(store, address, slot, store->member_table.slots[slot].role);
}

bool joiner_needs(const struct store *store, uint64_t address)
{
    const struct membership *membership = &store->membership;

    return membership->joiner && !store_is_external(store) &&
           is_for_role(store, address, membership->joiner->slot, membership->joiner_role);
}

bool copy_at(const struct store *store, const struct place *place, size_t index, struct copy *copy)
{
    size_t first = store_is_external(store) ? METADATA_SLOT : 0;
    size_t end = first ? MOST_SLOTS : store->member_count;

    for (size_t i = 0; i < MOST_COPIES && place->addresses[i]; i++) {
        uint64_t address = place->addresses[i];

        for (size_t slot = first; slot < end; slot++) {
            if (member_is_in(store, slot) && is_on(store, address, slot) && index-- == 0) {
                *copy = (struct copy){store->members[slot].edge, address_offset(address),
                                      address_slot(address) == EVERY_HOLDER};
                return true;
            }
        }
    }
    return false;
}

int copy_read(struct copy copy, void *data, size_t length)
{
    const struct viola_request request = {VIOLA_READ, 0, copy.offset, length, data};
    const struct place place = {{address_of(EVERY_HOLDER, copy.offset)}};
    int err = store_submit(copy.edge, &request);

    /* Dropping a member renumbers the later copies, so the caller would skip one. Try it here. */
    while (err == VIOLA_GONE && copy.is_everywhere && !store_relies_on(copy.edge) &&
           copy_at(copy.edge->guard->store, &place, 0, &copy))
        err = store_submit(copy.edge, &request);
    return err;
}

/* A member that is out, or that fails to come in, needs no copy. */
static int submit_if_in(struct viola_child *edge, const struct viola_request *request)
{
    int err = store_submit(edge, request);

    return err == VIOLA_GONE && edge->guard && !edge->guard->store->is_formatting &&
                   (store_is_redundant(edge->guard->store) || !store_relies_on(edge))
               ? 0
               : err;
}

int copy_write(struct copy copy, const void *data, size_t length)
{
    return submit_if_in(copy.edge, &(struct viola_request){VIOLA_WRITE, VIOLA_NO_HOLE, copy.offset,
                                                           length, (void *)data});
}

struct spread {
    struct viola_request request;
    struct copy copies[2 * MOST_SLOTS];
};

static int change_copy(void *context, size_t index)
{
    const struct spread *spread = context;
    struct viola_request request = spread->request;

    request.offset = spread->copies[index].offset;
    return submit_if_in(spread->copies[index].edge, &request);
}

static int change_copies(struct store *store, const struct place *place,
                         struct viola_request request)
{
    struct span reach = {UINT64_MAX, 0};
    struct spread spread;
    struct range_hold hold;
    size_t count = 0;

    for (size_t i = 0; i < MOST_COPIES && place->addresses[i]; i++)
        reach =
            (struct span){min_u64(reach.start, address_offset(place->addresses[i])),
                          max_u64(reach.end, address_offset(place->addresses[i]) + request.length)};
    range_lock(&store->membership.copy_locks, &hold, reach, false);
    spread.request = request;
    while (count + MOST_COPIES < COUNT_OF(spread.copies) &&
           copy_at(store, place, count, &spread.copies[count]))
        count++;

    bool has_copy = count;
    for (size_t i = 0; i < MOST_COPIES; i++)
        if (joiner_needs(store, place->addresses[i]))
            spread.copies[count++] =
                (struct copy){store->membership.joiner->edge, address_offset(place->addresses[i])};

    int err = store->is_broken ? -EIO
              : has_copy       ? viola_parallel(count, change_copy, &spread)
                               : VIOLA_GONE;
    range_unlock(&store->membership.copy_locks, &hold);
    return err;
}

int copies_write(struct store *store, const struct place *place, const void *data, size_t length)
{
    return change_copies(
        store, place, (struct viola_request){VIOLA_WRITE, VIOLA_NO_HOLE, 0, length, (void *)data});
}

int copies_provision(struct store *store, const struct place *place, size_t length)
{
    return change_copies(store, place,
                         (struct viola_request){VIOLA_ZERO, VIOLA_NO_HOLE, 0, length});
}

struct holders {
    int (*work)(void *context, size_t slot);
    void *context;
    uint8_t slots[MOST_SLOTS];
};

static int visit_holder(void *context, size_t index)
{
    const struct holders *holders = context;

    return holders->work(holders->context, holders->slots[index]);
}

int holders_in_parallel(struct store *store, int (*work)(void *context, size_t slot), void *context)
{
    struct holders holders = {work, context};
    size_t count = 0;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++)
        if (member_holds_metadata(store, slot))
            holders.slots[count++] = (uint8_t)slot;
    return viola_parallel(count, visit_holder, &holders);
}

static int flush_edge(void *context, size_t index)
{
    return submit_if_in(((struct viola_child **)context)[index],
                        &(struct viola_request){.op = VIOLA_FLUSH});
}

bool members_order_writes(const struct store *store)
{
    size_t count = 0, only = 0;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        count += member_is_in(store, slot);
        only = member_is_in(store, slot) ? slot : only;
    }
    /* A flush also saves the member table, which metadata may depend on. */
    return count == 1 && !store_is_external(store) && !store->membership.joiner &&
           store->membership.changes_saved >= store->membership.changes &&
           node_orders_writes(store->members[only].edge->node);
}

int members_flush(struct store *store, enum flush_target target)
{
    struct viola_child *edges[MOST_SLOTS + 1];
    size_t count = 0;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++)
        if (member_is_in(store, slot) &&
            (((target & FLUSH_DATA) && slot != METADATA_SLOT) ||
             ((target & FLUSH_METADATA) && store->members[slot].is_holder)))
            edges[count++] = store->members[slot].edge;
    if (store->membership.joiner)
        edges[count++] = store->membership.joiner->edge;

    int err = store->is_broken ? -EIO : viola_parallel(count, flush_edge, edges);
    if (!err)
        err = member_table_sync(store);
    if (err && store->tail.header && !store->is_read_only)
        store->tail.header->has_failed_flush = true;
    return err;
}
