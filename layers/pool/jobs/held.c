/*
 * held.c: listing a row's blocks. A deleted version's record counts only while a version that
 * still holds the row shows that record.
 */
#include <stdlib.h>

#include "held.h"

int held_next_row(struct pool *pool, uint64_t *key)
{
    uint64_t whole[] = {*key, 0}, entries[ROW_BLOCKS];
    int err = viola_seek(pool->node, MAP, whole, NULL, entries);

    *key = err == -ENOENT ? UINT64_MAX : whole[0];
    return err;
}

static int list_deleted(const struct pool *pool, struct held_blocks *held, uint64_t family)
{
    struct versions *deleted = &held->deleted;

    if (family == held->family && pool->catalog_changes == held->catalog_changes)
        return 0;
    if (!deleted->items && !(deleted->items = calloc(MOST_VERSIONS, sizeof(void *))))
        return -ENOMEM;
    held->family = family;
    held->catalog_changes = pool->catalog_changes;
    deleted->count = 0;
    for (size_t i = 0; i < pool->all.count; i++)
        if (pool->all.items[i]->saved.family == family && pool->all.items[i]->saved.state != LIVE)
            deleted->items[deleted->count++] = pool->all.items[i];
    return 0;
}

struct search {
    struct pool *pool;
    uint64_t row, id;
    bool is_shown;
};

static int visit_for_record(void *context, struct version *version)
{
    struct search *search = context;
    struct record record;

    if (version->saved.id < search->id)
        return STOP;
    if (!holds_row(version, search->row))
        return GO_ON;

    int err = map_load(search->pool, version, search->row, &record);
    search->is_shown = !err && record.id == search->id;
    return err ? err : search->is_shown ? STOP : TURN_BACK;
}

/* Returns 1 if the record of the version with this id counts. */
static int is_shown(struct pool *pool, const struct held_blocks *held, uint64_t row, uint64_t id)
{
    struct search search = {pool, row, id};

    for (size_t i = 0; i < held->deleted.count; i++) {
        struct version *version = held->deleted.items[i];

        if (version->saved.id != id || holds_row(version, row))
            continue;

        int err = family_walk(version, visit_for_record, &search);
        return err ? err : search.is_shown;
    }
    return 1;
}

static int compare_blocks(const void *a, const void *b)
{
    const struct held_block *left = a, *right = b;

    if (left->address != right->address)
        return left->address < right->address ? -1 : 1;
    return (left->index > right->index) - (left->index < right->index);
}

static void drop_repeats(struct held_blocks *held)
{
    size_t kept = 0;

    if (held->count)
        qsort(held->blocks, held->count, sizeof(*held->blocks), compare_blocks);
    for (size_t i = 0; i < held->count; i++)
        if (!kept || compare_blocks(&held->blocks[kept - 1], &held->blocks[i]))
            held->blocks[kept++] = held->blocks[i];
    held->count = kept;
}

static int add_entries(struct held_blocks *held, const uint64_t *entries)
{
    if (held->count + ROW_BLOCKS > held->capacity) {
        size_t capacity = 2 * (held->count + ROW_BLOCKS);
        struct held_block *blocks = realloc(held->blocks, capacity * sizeof(*blocks));

        if (!blocks)
            return -ENOMEM;
        held->blocks = blocks;
        held->capacity = capacity;
    }
    for (uint64_t i = 0; i < ROW_BLOCKS; i++)
        if (entries[i])
            held->blocks[held->count++] = (struct held_block){entry_address(entries[i]), i};
    return 0;
}

static int check_index(struct pool *pool, struct held_blocks *held, uint64_t row, uint64_t id)
{
    struct chunk chunk = {row / CHUNK_ROWS};
    int err = viola_get(pool->node, INDEX, (const uint64_t[]){held->family, id, chunk.number},
                        chunk.rows);

    held->unlisted += (!err || err == -ENOENT) && !chunk_has(&chunk, row);
    return err == -ENOENT ? 0 : err;
}

int held_load(struct pool *pool, struct held_blocks *held, uint64_t key)
{
    uint64_t whole[] = {key, 0}, entries[ROW_BLOCKS], row = key % FAMILY_ROWS;
    int err = list_deleted(pool, held, key / FAMILY_ROWS);

    held->count = 0;
    for (; !err && !(err = map_seek_in_row(pool, whole, entries)); whole[1]++) {
        int counts = is_shown(pool, held, row, ~whole[1]);

        map_follow_move(pool, key, entries);
        err = counts > 0 ? add_entries(held, entries) : counts;
        if (!err)
            err = check_index(pool, held, row, ~whole[1]);
    }
    drop_repeats(held);
    return err == -ENOENT ? 0 : err;
}

void held_free(struct held_blocks *held)
{
    free(held->blocks);
    free(held->deleted.items);
}
