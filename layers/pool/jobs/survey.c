/* survey.c: a deleted version's record counts only while some version that holds blocks shows it.
 */
#include "survey.h"

#include <stdlib.h>

int survey_next(struct pool *pool, uint64_t *key)
{
    uint64_t whole[] = {*key, 0}, entries[ROW_BLOCKS];
    int err = viola_seek(pool->node, MAP, whole, NULL, entries);

    *key = err == -ENOENT ? UINT64_MAX : whole[0];
    return err;
}

static int list_deleted(const struct pool *pool, struct survey *survey, uint64_t family)
{
    struct versions *deleted = &survey->deleted;

    if (family == survey->family && pool->reshapes == survey->reshapes)
        return 0;
    if (!deleted->items && !(deleted->items = calloc(MOST_VERSIONS, sizeof(void *))))
        return -ENOMEM;
    survey->family = family;
    survey->reshapes = pool->reshapes;
    deleted->count = 0;
    for (size_t i = 0; i < pool->all.count; i++)
        if (pool->all.items[i]->saved.family == family && pool->all.items[i]->saved.state != LIVE)
            deleted->items[deleted->count++] = pool->all.items[i];
    return 0;
}

struct inquiry {
    struct pool *pool;
    uint64_t row, id;
    bool is_shown;
};

static int visit_for_record(void *context, struct version *version)
{
    struct inquiry *inquiry = context;
    struct record record;

    if (version->saved.id < inquiry->id)
        return STOP;
    if (!holds_row(version, inquiry->row))
        return GO_ON;

    int err = map_load(inquiry->pool, version, inquiry->row, &record);
    inquiry->is_shown = !err && record.id == inquiry->id;
    return err ? err : inquiry->is_shown ? STOP : TURN_BACK;
}

/* 1 if it counts. */
static int is_shown(struct pool *pool, const struct survey *survey, uint64_t row, uint64_t id)
{
    struct inquiry inquiry = {pool, row, id};

    for (size_t i = 0; i < survey->deleted.count; i++) {
        struct version *version = survey->deleted.items[i];

        if (version->saved.id != id || holds_row(version, row))
            continue;

        int err = family_walk(version, visit_for_record, &inquiry);
        return err ? err : inquiry.is_shown;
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

static void drop_repeats(struct survey *survey)
{
    size_t kept = 0;

    if (survey->count)
        qsort(survey->blocks, survey->count, sizeof(*survey->blocks), compare_blocks);
    for (size_t i = 0; i < survey->count; i++)
        if (!kept || compare_blocks(&survey->blocks[kept - 1], &survey->blocks[i]))
            survey->blocks[kept++] = survey->blocks[i];
    survey->count = kept;
}

static int add_entries(struct survey *survey, const uint64_t *entries)
{
    if (survey->count + ROW_BLOCKS > survey->capacity) {
        size_t capacity = 2 * (survey->count + ROW_BLOCKS);
        struct held_block *blocks = realloc(survey->blocks, capacity * sizeof(*blocks));

        if (!blocks)
            return -ENOMEM;
        survey->blocks = blocks;
        survey->capacity = capacity;
    }
    for (uint64_t i = 0; i < ROW_BLOCKS; i++)
        if (entries[i])
            survey->blocks[survey->count++] = (struct held_block){entry_address(entries[i]), i};
    return 0;
}

static int check_index(struct pool *pool, struct survey *survey, uint64_t row, uint64_t id)
{
    struct chunk chunk = {row / CHUNK_ROWS};
    int err = viola_get(pool->node, INDEX, (const uint64_t[]){survey->family, id, chunk.number},
                        chunk.rows);

    survey->unlisted += (!err || err == -ENOENT) && !chunk_has(&chunk, row);
    return err == -ENOENT ? 0 : err;
}

int survey_row(struct pool *pool, struct survey *survey, uint64_t key)
{
    uint64_t whole[] = {key, 0}, entries[ROW_BLOCKS], row = key % FAMILY_ROWS;
    int err = list_deleted(pool, survey, key / FAMILY_ROWS);

    survey->count = 0;
    for (; !err && !(err = map_seek_in_row(pool, whole, entries)); whole[1]++) {
        int counts = is_shown(pool, survey, row, ~whole[1]);

        map_follow_move(pool, key, entries);
        err = counts > 0 ? add_entries(survey, entries) : counts;
        if (!err)
            err = check_index(pool, survey, row, ~whole[1]);
    }
    drop_repeats(survey);
    return err == -ENOENT ? 0 : err;
}

void survey_end(struct survey *survey)
{
    free(survey->blocks);
    free(survey->deleted.items);
}
