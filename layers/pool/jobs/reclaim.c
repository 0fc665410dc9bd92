/*
 * reclaim.c: the job that frees what only deleted versions held.
 *
 * A dying version gives up its blocks row by row, one version of a family at a time. Where it shows
 * the same record as two others that stay, nothing changes for anyone. So only the rows that were
 * written between it and its two nearest relatives are looked at.
 */
#include "../io/io.h"
#include "jobs.h"

#define TRIMMING_STEP (20 * VIOLA_MILLISECOND)

struct relatives {
    struct version *versions[2];
    size_t count;
};

static int visit_for_relatives(void *context, struct version *version)
{
    struct relatives *relatives = context;

    if (version->saved.state != DEAD)
        relatives->versions[relatives->count++] = version;
    return relatives->count == VIOLA_COUNT_OF(relatives->versions) ? STOP : GO_ON;
}

static struct relatives nearest_relatives(struct version *dying)
{
    struct relatives relatives = {0};

    family_walk(dying, visit_for_relatives, &relatives);
    return relatives;
}

static int next_chunk(struct pool *pool, struct version *dying, struct chunk *chunk)
{
    struct relatives relatives = nearest_relatives(dying);
    uint64_t from = dying->saved.cursor / CHUNK_ROWS;

    *chunk = (struct chunk){NO_CHUNK};
    int err = index_gather_between(pool, dying, relatives.versions[0], from, chunk);
    if (!err && relatives.versions[1])
        err = index_gather_between(pool, dying, relatives.versions[1], from, chunk);
    return err;
}

static uint64_t end_of(const struct chunk *chunk)
{
    return chunk->number == NO_CHUNK ? FAMILY_ROWS : (chunk->number + 1) * CHUNK_ROWS;
}

static int release_row(struct edit *edit, uint64_t row)
{
    struct effects effects;
    struct sharers sharers;
    struct record record;
    int err = map_load(edit->pool, edit->editor, row, &record);

    if (!err)
        err = map_sharers(edit->pool, edit->editor, row, &record, row_mask(row, 0, FAMILY_BLOCKS),
                          &sharers);
    /* Its blocks stay allocated, rather than those of every later deletion in the family. */
    if (err == VIOLA_CORRUPT)
        return 0;
    effects.count = 0;
    for (uint64_t i = 0; !err && i < ROW_BLOCKS; i++)
        if (record.entries[i])
            effects_give_up(&effects, edit->editor, &record, &sharers, i);
    if (!err && effects.count)
        err = edit_row(edit, row, &effects);
    edit->cursor = row + 1;
    return err;
}

/* The rows that it skips are locked too, and the index is read again, since they may be written. */
static int release_some(struct pool *pool, struct version *dying)
{
    uint64_t first = dying->saved.cursor;
    struct viola_lock lock;
    struct chunk chunk;
    struct edit edit;

    lock_tree(pool, &lock, dying);
    int err = next_chunk(pool, dying, &chunk);
    viola_unlock(pool->node, &lock);
    if (err)
        return err;

    uint64_t end = end_of(&chunk);
    lock_blocks(pool, &lock, dying, first * ROW_BLOCKS, (end - first) * ROW_BLOCKS,
                VIOLA_EXCLUSIVE);
    edit_begin(&edit, pool, dying);
    err = next_chunk(pool, dying, &chunk);
    end = viola_min(end, end_of(&chunk));
    for (uint64_t row = viola_max(first, end - CHUNK_ROWS); !err && row < end; row++)
        err = chunk_has(&chunk, row) ? release_row(&edit, row) : 0;
    edit.cursor = end;
    if (!err)
        err = edit_commit(&edit);
    viola_unlock(pool->node, &lock);
    return err;
}

/* If only one version stays, the rows that were skipped have become its own too. */
static int mark_dead(struct pool *pool, struct version *dying)
{
    struct viola_transaction transaction;
    struct viola_lock lock;

    lock_family(pool, &lock, dying);
    struct relatives relatives = nearest_relatives(dying);
    struct version *sole_holder = relatives.count == 1 ? relatives.versions[0] : NULL;
    struct listing dead = dying->saved, alone = sole_holder ? sole_holder->saved : dead;

    dead.state = DEAD;
    dead.used = dead.exclusive = 0;
    alone.exclusive = alone.used;
    viola_begin(pool->node, &transaction);
    version_put(&transaction, dying, &dead);
    if (sole_holder)
        version_put(&transaction, sole_holder, &alone);

    int err = viola_commit(&transaction, 0);
    if (!err)
        version_change(pool, dying, &dead);
    if (!err && sole_holder)
        version_change(pool, sole_holder, &alone);
    viola_unlock(pool->node, &lock);
    return err;
}

static int release(struct pool *pool, struct viola_job *job, struct version *dying)
{
    /* No power cut may bring it back once its blocks are being overwritten. */
    int err = viola_sync(pool->node);

    while (!err && dying->saved.cursor < FAMILY_ROWS) {
        uint64_t done = dying->saved.cursor * ROW_BLOCKS * BLOCK_BYTES;

        err = viola_job_progress(job, viola_min(done, dying->saved.size), dying->saved.size)
                  ? release_some(pool, dying)
                  : -ECANCELED;
        viola_wake(&pool->reclaimed);
    }
    return err ? err : mark_dead(pool, dying);
}

/* The one of its family that has begun to give up its blocks, if there is one. */
static struct version *first_to_release(const struct pool *pool, struct version *dying)
{
    for (size_t i = 0; i < pool->all.count; i++) {
        const struct listing *other = &pool->all.items[i]->saved;

        if (other->family == dying->saved.family && other->state == DYING && other->cursor)
            return pool->all.items[i];
    }
    return dying;
}

static bool has_tail(const struct version *version)
{
    return is_volume(version) && (version->saved.flags & HAS_TAIL);
}

/* Merges come first, so that the way between relatives stays short. */
static struct version *find_work(const struct pool *pool)
{
    struct version *found = NULL;

    for (size_t i = 0; i < pool->all.count; i++) {
        struct version *version = pool->all.items[i];

        if (version->is_stuck)
            continue;
        if (merge_is_possible(version))
            return version;
        if (!found && !version->pins && (version->saved.state == DYING || has_tail(version)))
            found = version;
    }
    return found;
}

static int work_on(struct pool *pool, struct viola_job *job, struct version *version)
{
    if (version->saved.state == DEAD)
        return merge_version(pool, job, version);
    if (version->saved.state == DYING)
        return release(pool, job, first_to_release(pool, version));
    viola_lock_volumes(pool->node);
    int err = has_tail(version) ? clear_tail(pool, version) : 0;
    viola_unlock_volumes(pool->node);
    return err;
}

/* Stops early if there is new work. */
static int give_space_back(struct pool *pool, struct viola_job *job)
{
    int err = viola_shrink_store(pool->node);

    space_show(pool);
    while (!err && (err = viola_trim_freed(pool->node, viola_now() + TRIMMING_STEP)) == -ETIMEDOUT)
        err = !viola_job_progress(job, 1, 1) || find_work(pool) ? 1 : 0;
    return err < 0 ? err : viola_sync(pool->node);
}

static int reclaim_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    int failure = 0;

    for (struct version *version; (version = find_work(pool));) {
        pool->is_reclaiming = true;

        int err = work_on(pool, job, version);
        pool->is_reclaiming = false;
        viola_wake(&pool->reclaimed);
        if (err == -ECANCELED)
            return 0;
        if (err)
            version->is_stuck = true;
        else if (!find_work(pool))
            err = give_space_back(pool, job);
        failure = err ? err : failure;
    }
    for (size_t i = 0; i < pool->all.count; i++)
        pool->all.items[i]->is_stuck = false;
    if (failure)
        retry_jobs_later(pool);
    return failure;
}

void reclaim_start(struct pool *pool)
{
    if (!viola_is_read_only(pool->node) && find_work(pool))
        viola_job_start(pool->node, "reclaim", reclaim_run);
}
