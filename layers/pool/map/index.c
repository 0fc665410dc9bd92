/* index.c: the rows that versions have records in, from the index. */
#include "map.h"

#include <string.h>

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

/* Children before parents, which is the way that a merge moves records meanwhile. */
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
