/* index.c: the index of the rows in which each version has a record. Walks skip other rows. */
#include "map.h"

int index_gather(struct pool *pool, struct version *version, uint64_t from, struct chunk *chunk)
{
    uint64_t key[] = {version->saved.family, version->saved.id, from}, rows[CHUNK_ROWS / 64];

    if (from >= version->gap_start && from < version->gap_end &&
        (version->gap_end > chunk->number || version->gap_end == NO_CHUNK))
        return 0;

    int err =
        viola_seek(pool->node, INDEX, key, (const uint64_t[]){key[0], key[1], NO_CHUNK}, rows);
    if (err && err != -ENOENT)
        return err;
    if (err)
        key[2] = NO_CHUNK;
    version->gap_start = from;
    version->gap_end = key[2];
    if (key[2] < chunk->number)
        *chunk = (struct chunk){key[2]};
    for (size_t i = 0; key[2] == chunk->number && key[2] != NO_CHUNK && i < VIOLA_COUNT_OF(rows);
         i++)
        chunk->rows[i] |= rows[i];
    return 0;
}

/* Visits children before parents. A concurrent merge moves records that way, so none is missed. */
int index_gather_between(struct pool *pool, struct version *a, struct version *b, uint64_t from,
                         struct chunk *chunk)
{
    int err = 0;

    while (!err && a != b) {
        struct version **later = !b || (a && a->saved.id > b->saved.id) ? &a : &b;

        err = index_gather(pool, *later, from, chunk);
        *later = (*later)->parent;
    }
    return err;
}

int index_compare_chunk(struct pool *pool, struct version *a, struct version *b, uint64_t *first,
                        uint64_t *end, bool (*visit)(void *context, uint64_t block, uint64_t entry),
                        void *context)
{
    struct chunk chunk = {NO_CHUNK};
    struct viola_lock lock;
    bool goes_on = true;

    lock_tree(pool, &lock, a);
    int err = index_gather_between(pool, a, b, *first / CHUNK_BLOCKS, &chunk);
    viola_unlock(pool->node, &lock);

    uint64_t start = chunk.number == NO_CHUNK ? *end : viola_min(chunk.number * CHUNK_BLOCKS, *end);
    *first = viola_max(*first, start);
    *end = viola_min(viola_round_up(*first + 1, CHUNK_BLOCKS), *end);
    if (err || *first >= *end)
        return err;
    lock_blocks(pool, &lock, a, *first, *end - *first, VIOLA_SHARED);
    for (uint64_t row = *first / ROW_BLOCKS; !err && goes_on && row * ROW_BLOCKS < *end; row++) {
        struct record of_a, of_b;

        if (!chunk_has(&chunk, row) || (err = map_load(pool, a, row, &of_a)) ||
            (err = map_load(pool, b, row, &of_b)))
            continue;
        viola_for_each_bit (i, row_mask(row, *first, *end))
            if (goes_on && entry_address(of_a.entries[i]) != entry_address(of_b.entries[i]))
                goes_on = visit(context, row * ROW_BLOCKS + i, of_a.entries[i]);
    }
    viola_unlock(pool->node, &lock);
    return err;
}
