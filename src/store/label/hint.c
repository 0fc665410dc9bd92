/* hint.c: a number of the layer's, which is written to every holder without a flush. */

#include "store/store.h"

static const struct place hint_place = {
    {(uint64_t)(EVERY_HOLDER + 1) << 56 | HINT_OFFSET / BLOCK_BYTES}};

int viola_write_hint(struct viola_node *node, uint64_t value)
{
    struct store *store = store_of(node);

    if (store->is_read_only)
        return -EROFS;

    struct hint *hint = memset(buffer_get(&store->staging, BLOCK_BYTES), 0, BLOCK_BYTES);
    hint->value = value;
    seal_block(hint, sizeof(*hint), HINT_MAGIC, store->label.seal.owner);

    int err = copies_write(store, &hint_place, hint, BLOCK_BYTES);
    viola_buffer_put(hint);
    return err;
}

struct search {
    struct store *store;
    uint64_t limit, highest;
};

static int read_hint(void *context, size_t slot)
{
    struct search *search = context;
    struct store *store = search->store;
    struct copy copy = {store->members[slot].edge, HINT_OFFSET};
    struct hint *hint = buffer_get(&store->staging, BLOCK_BYTES);

    if (copy_read(copy, hint, BLOCK_BYTES) == 0 &&
        is_sealed(hint, sizeof(*hint), HINT_MAGIC, &store->label.seal.owner) &&
        hint->value <= search->limit)
        search->highest = max_u64(search->highest, hint->value);
    viola_buffer_put(hint);
    return 0;
}

uint64_t viola_highest_hint(struct viola_node *node, uint64_t limit)
{
    struct search search = {store_of(node), limit};

    holders_in_parallel(search.store, read_hint, &search);
    return search.highest;
}
