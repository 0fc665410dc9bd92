/*
 * root.c: reading and writing the root. A checkpoint takes effect when its root is durable.
 *
 * Generations alternate between two places, so a torn root leaves the previous root intact.
 */

#include "store/btree/tree.h"

const struct table_root own_tables[TABLE_COUNT] = {
    [TABLE_OBJECTS] = {.key_words = VIOLA_MAX_KEY_WORDS, VIOLA_MAX_OBJECT},
    [TABLE_INTENTS] = {.key_words = 1, sizeof(struct span)},
    [TABLE_DOUBTS] = {.key_words = 1, sizeof(struct span)},
    [TABLE_SPACE] = {.key_words = 1, BITMAP_ROW_BYTES},
    [TABLE_STALE] = {.key_words = 1, BITMAP_ROW_BYTES},
};

static uint64_t slot_offset(unsigned area, uint64_t generation)
{
    return area * AREA_STRIDE + ROOT_OFFSET + generation % 2 * ROOT_BYTES;
}

static bool is_plausible(const struct root *root)
{
    for (size_t i = 0; i < TABLE_COUNT; i++)
        if (root->tables[i].key_words > VIOLA_MAX_KEY_WORDS ||
            root->tables[i].value_size > VIOLA_MAX_VALUE)
            return false;
    for (size_t i = TABLE_OBJECTS; i < TABLE_COUNT; i++)
        if (root->tables[i].key_words != own_tables[i].key_words ||
            root->tables[i].value_size != own_tables[i].value_size)
            return false;
    return root->record_lsn <= root->table_lsn;
}

int root_read(struct store *store, struct viola_child *edge, struct root *newest,
              uint64_t *generation)
{
    struct root *root = buffer_get(&store->staging, ROOT_BYTES);
    int result = 0;

    *generation = 0;
    for (unsigned parity = 0; parity < 2; parity++) {
        bool is_found = false;
        int read_error = 0;

        for (unsigned area = 0; area < AREA_COUNT; area++) {
            int err = copy_read((struct copy){edge, slot_offset(area, parity)}, root, ROOT_BYTES);

            read_error = err && err != VIOLA_CORRUPT ? err : read_error;
            if (err || !is_sealed(root, ROOT_BYTES, ROOT_MAGIC, &store->label.seal.owner) ||
                !is_plausible(root))
                continue;
            is_found = true;
            *generation = max_u64(*generation, root->generation);
            if (newest && root->generation > newest->generation)
                *newest = *root;
        }
        result = is_found || !read_error ? result : read_error;
    }
    viola_buffer_put(root);
    return result;
}

int root_install(struct store *store, struct viola_child *edge)
{
    char *both = memset(buffer_get(&store->staging, 2 * ROOT_BYTES), 0, 2 * ROOT_BYTES);
    int err = 0;

    memcpy(both + store->saved.generation % 2 * ROOT_BYTES, &store->saved, ROOT_BYTES);
    for (unsigned area = 0; !err && area < AREA_COUNT; area++)
        err = copy_write((struct copy){edge, slot_offset(area, 0)}, both, 2 * ROOT_BYTES);
    viola_buffer_put(both);
    return err;
}

static int repair_on(void *context, size_t slot)
{
    struct store *store = context;
    int err = 0;

    for (unsigned area = 0; !err && area < AREA_COUNT && member_holds_metadata(store, slot);
         area++) {
        struct copy copy = {store->members[slot].edge, slot_offset(area, store->saved.generation)};
        char *found = buffer_get(&store->staging, ROOT_BYTES);

        if (copy_read(copy, found, ROOT_BYTES) || memcmp(found, &store->saved, ROOT_BYTES) != 0) {
            err = copy_write(copy, memcpy(found, &store->saved, ROOT_BYTES), ROOT_BYTES);
            store->repairs++;
        }
        viola_buffer_put(found);
    }
    return err;
}

int root_repair(struct store *store)
{
    return holders_in_parallel(store, repair_on, store);
}

/* Whether the block starts a torn root or member table, which a second torn write could complete by
 * chance. A root that cannot be read may be complete already. */
static bool may_become_valid(struct store *store, struct copy copy, bool is_member_table,
                             void *block)
{
    const struct root *root = block;

    if (copy_read(copy, block, BLOCK_BYTES) < 0)
        return !is_member_table;
    if (is_member_table)
        return root->seal.magic == MEMBER_TABLE_MAGIC &&
               !is_sealed(block, BLOCK_BYTES, MEMBER_TABLE_MAGIC, NULL);
    return root->seal.magic == ROOT_MAGIC && root->generation > store->saved.generation;
}

struct wipe {
    struct store *store;
    bool has_wiped;
};

static int wipe_torn_on(void *context, size_t slot)
{
    struct wipe *wipe = context;
    struct store *store = wipe->store;
    const uint64_t offsets[] = {slot_offset(0, store->saved.generation + 1), MEMBER_TABLE_OFFSET,
                                MEMBER_TABLE_OFFSET + BLOCK_BYTES};
    void *block = buffer_get(&store->staging, BLOCK_BYTES);
    int err = 0;

    for (unsigned area = 0; area < AREA_COUNT; area++) {
        for (size_t which = 0; which < COUNT_OF(offsets); which++) {
            struct copy copy = {store->members[slot].edge, area * AREA_STRIDE + offsets[which]};

            if (err || !member_holds_metadata(store, slot) ||
                !may_become_valid(store, copy, which, block))
                continue;
            err = copy_write(copy, memset(block, 0, BLOCK_BYTES), BLOCK_BYTES);
            wipe->has_wiped = true;
        }
    }
    viola_buffer_put(block);
    return err;
}

int areas_wipe_torn(struct store *store)
{
    struct wipe wipe = {store};
    int err = holders_in_parallel(store, wipe_torn_on, &wipe);

    return err || !wipe.has_wiped ? err : members_flush(store, FLUSH_METADATA);
}

int root_save(struct store *store, struct root *root)
{
    struct place place = {0};

    root->generation = store->saved.generation + 1;
    seal_block(root, ROOT_BYTES, ROOT_MAGIC, store->label.seal.owner);
    for (unsigned area = 0; area < AREA_COUNT; area++)
        place.addresses[area] = address_of(EVERY_HOLDER, slot_offset(area, root->generation));

    void *aligned = memcpy(buffer_get(&store->staging, ROOT_BYTES), root, ROOT_BYTES);
    int err = copies_write(store, &place, aligned, ROOT_BYTES);
    viola_buffer_put(aligned);
    if (!err)
        err = members_flush(store, FLUSH_ALL);
    if (!err)
        store->saved = *root;
    return err;
}
