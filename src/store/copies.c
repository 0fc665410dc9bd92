/* copies.c: I/O on all the copies that a place stands for. */
#include "store/store.h"

bool copy_at(const struct store *store, const struct place *place, size_t index, struct copy *copy)
{
    for (size_t i = 0; i < MOST_COPIES && place->addresses[i]; i++) {
        uint64_t wanted = (place->addresses[i] >> 56) - 1;
        uint64_t block = place->addresses[i] & ((UINT64_C(1) << 56) - 1);

        for (size_t slot = 0; slot < store->slot_count; slot++) {
            const struct member *member = &store->members[slot];

            if (member->is_holder && (wanted == EVERY_HOLDER || wanted == slot) && index-- == 0) {
                *copy = (struct copy){member->edge, block * BLOCK_BYTES};
                return true;
            }
        }
    }
    return false;
}

int copy_read(struct copy copy, void *data, size_t length)
{
    return edge_submit(copy.edge,
                       &(struct viola_request){VIOLA_READ, 0, copy.offset, length, data});
}

int copy_write(struct copy copy, const void *data, size_t length)
{
    return edge_submit(copy.edge,
                       &(struct viola_request){VIOLA_WRITE, 0, copy.offset, length, (void *)data});
}

struct spread {
    struct store *store;
    const struct place *place;
    struct viola_request request;
};

static int change_copy(void *context, size_t index)
{
    const struct spread *spread = context;
    struct viola_request request = spread->request;
    struct copy copy;

    if (!copy_at(spread->store, spread->place, index, &copy))
        return 0;
    request.offset = copy.offset;
    return edge_submit(copy.edge, &request);
}

static int change_copies(struct spread *spread)
{
    size_t count = 0;

    for (struct copy copy; copy_at(spread->store, spread->place, count, &copy);)
        count++;
    return count ? viola_parallel(count, change_copy, spread) : VIOLA_GONE;
}

int copies_write(struct store *store, const struct place *place, const void *data, size_t length)
{
    return change_copies(&(struct spread){store, place, {VIOLA_WRITE, 0, 0, length, (void *)data}});
}

int copies_provision(struct store *store, const struct place *place, size_t length)
{
    return change_copies(&(struct spread){store, place, {VIOLA_ZERO, VIOLA_NO_HOLE, 0, length}});
}

static int flush_member(void *context, size_t slot)
{
    return viola_flush(((struct store *)context)->members[slot].edge);
}

int members_flush(struct store *store, size_t count)
{
    int err = viola_parallel(count, flush_member, store);

    if (err && store->tail.header && !store->is_read_only)
        store->tail.header->has_failed_flush = true;
    return err;
}
