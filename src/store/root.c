/*
 * root.c: the block that makes a checkpoint count.
 *
 * Generations alternate between two slots, so a root that tears leaves the one before it.
 */
#include <string.h>

#include "store/store.h"
#include "store/tree.h"

static uint64_t slot_offset(unsigned front, uint64_t generation)
{
    return front * FRONT_STRIDE + ROOT_OFFSET + generation % 2 * ROOT_BYTES;
}

static bool is_plausible(const struct root *root)
{
    for (size_t i = 0; i < TABLE_COUNT; i++)
        if (root->tables[i].key_words > VIOLA_MAX_KEY_WORDS ||
            root->tables[i].value_size > VIOLA_MAX_VALUE)
            return false;
    return root->member_count && root->member_count <= VIOLA_MAX_MEMBERS &&
           root->record_lsn <= root->table_lsn;
}

/* The slot of one parity, on every holder. If no copy of it can be read, the other slot may be out
 * of date. */
static int load_slot(struct store *store, unsigned parity, uint64_t *generations)
{
    struct root *root = buffer_get(&store->staging, ROOT_BYTES);
    bool is_found = false;
    int read_error = 0;

    for (size_t i = 0; i < store->slot_count * FRONT_COUNT; i++) {
        size_t slot = i / FRONT_COUNT;
        struct copy copy = {store->members[slot].edge, slot_offset(i % FRONT_COUNT, parity)};
        int err =
            store->members[slot].is_holder ? copy_read(copy, root, ROOT_BYTES) : VIOLA_CORRUPT;

        read_error = err && err != VIOLA_CORRUPT ? err : read_error;
        if (err || !is_sealed(root, ROOT_BYTES, ROOT_MAGIC, &store->label.seal.owner) ||
            !is_plausible(root))
            continue;
        is_found = true;
        generations[slot] = max_u64(generations[slot], root->generation);
        if (root->generation > store->saved.generation)
            store->saved = *root;
    }
    viola_buffer_put(root);
    return is_found || store->node->is_accepted ? 0 : read_error;
}

int root_load(struct store *store, uint64_t *generations)
{
    memset(generations, 0, store->slot_count * sizeof(*generations));
    for (unsigned parity = 0; parity < 2; parity++) {
        int err = load_slot(store, parity, generations);

        if (err)
            return viola_fail(store->node, -err, "cannot read its root: %s", strerror(-err));
    }
    return store->saved.generation
               ? 0
               : viola_fail(store->node, EBADMSG, "every copy of its root is damaged");
}

int root_repair(struct store *store)
{
    char *found = buffer_get(&store->staging, ROOT_BYTES);
    int err = 0;

    for (size_t i = 0; !err && i < store->slot_count * FRONT_COUNT; i++) {
        const struct member *member = &store->members[i / FRONT_COUNT];
        struct copy copy = {member->edge, slot_offset(i % FRONT_COUNT, store->saved.generation)};

        if (!member->is_holder ||
            (!copy_read(copy, found, ROOT_BYTES) && memcmp(found, &store->saved, ROOT_BYTES) == 0))
            continue;
        err = copy_write(copy, memcpy(found, &store->saved, ROOT_BYTES), ROOT_BYTES);
        store->repairs++;
    }
    viola_buffer_put(found);
    return err;
}

int root_save(struct store *store, struct root *root)
{
    struct place place = {0};

    root->generation = store->saved.generation + 1;
    seal_block(root, ROOT_BYTES, ROOT_MAGIC, store->label.seal.owner);
    for (unsigned front = 0; front < FRONT_COUNT; front++)
        place.addresses[front] = address_of(EVERY_HOLDER, slot_offset(front, root->generation));

    void *aligned = memcpy(buffer_get(&store->staging, ROOT_BYTES), root, ROOT_BYTES);
    int err = copies_write(store, &place, aligned, ROOT_BYTES);
    viola_buffer_put(aligned);
    if (!err)
        err = members_flush(store, store->slot_count);
    if (!err)
        store->saved = *root;
    return err;
}
