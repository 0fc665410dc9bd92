/*
 * reclaim.c: the job that frees the blocks that only deleted versions held.
 *
 * A dying version gives up its blocks row by row, one version of a family at a time. A row in which
 * it shows the same record as two remaining versions changes nothing for anyone. So the job looks
 * only at the rows that were written between the dying version and its two nearest relatives.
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
    /* Leak a corrupt row's blocks, since failing would block every later deletion in the family. */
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

/* Releases the next chunk. The rows before it may be written meanwhile, so they are locked too, and
 * the index is read again under that lock. */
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

/* If only one relative remains, the skipped rows are now exclusive to that relative too. */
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
    /* Make the deletion durable before the version's blocks can be reused. */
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

/* A family releases one version at a time, so any that has begun must finish first. */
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

/* Merges come first, so that the path between relatives stays short. */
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

/* Shrinks the tables and trims the freed blocks. Stops early if there is more to reclaim. */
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
