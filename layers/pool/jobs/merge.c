/*
 * merge.c: taking dead versions out of the tree.
 *
 * A dead version without children loses its records. With one child, it takes over the child's
 * records, which are usually fewer, and the child then takes its id. Meanwhile the child adds no
 * new record: see family_write_target(). A dead version with more children stays in the tree.
 */
#include "../map/edit.h"
#include "jobs.h"

bool merge_is_possible(struct version *version)
{
    struct version *child = version->child;

    if (version->saved.state != DEAD || (child && child->sibling))
        return false;
    /* If a volume adds records to the dead child, moving that child's records would never end. */
    return !child || !child->child || !is_volume(child->child) ||
           family_write_target(child->child) != child;
}

static int drop_row(struct edit *edit, uint64_t row)
{
    struct effects effects;

    effects.count = 0;
    effects_add(&effects, (struct effect){UNLIST_ROWS, edit->editor, row, 1});

    int err = edit_row(edit, row, &effects);
    if (!err)
        edit_delete(edit, edit->editor, row);
    return err;
}

static int pull_row(struct edit *edit, uint64_t row)
{
    struct version *dead = edit->editor, *child = dead->child;
    struct record newer, older;
    struct effects effects;
    int err = map_load(edit->pool, child, row, &newer);

    if (!err)
        err = map_load(edit->pool, dead, row, &older);
    if (err)
        return err;

    int is_needless = map_is_needless(edit->pool, dead, row, newer.entries);
    if (is_needless < 0)
        return is_needless;
    for (size_t i = 0; older.id == dead->saved.id && i < ROW_BLOCKS; i++)
        if (entry_address(older.entries[i]) == newer.entries[i])
            newer.entries[i] = older.entries[i];
    effects.count = 0;
    effects_add(&effects, (struct effect){UNLIST_ROWS, child, row, 1});
    if (is_needless == (older.id == dead->saved.id))
        effects_add(&effects, (struct effect){is_needless ? UNLIST_ROWS : LIST_ROWS, dead, row, 1});
    err = edit_row(edit, row, &effects);
    if (err)
        return err;
    edit_delete(edit, child, row);
    if (is_needless)
        edit_delete(edit, dead, row);
    else
        edit_put(edit, dead, row, newer.entries);
    return 0;
}

/* Finds the first chunk, from `from` on, with records that must be moved or deleted. */
static int find_records(struct pool *pool, struct version *dead, uint64_t from, struct chunk *chunk)
{
    *chunk = (struct chunk){NO_CHUNK};
    return index_gather(pool, dead->child ? dead->child : dead, from, chunk);
}

static int merge_chunk(struct pool *pool, struct version *dead, uint64_t number)
{
    struct viola_lock lock;
    struct chunk chunk;
    struct edit edit;

    lock_blocks(pool, &lock, dead, number * CHUNK_BLOCKS, CHUNK_BLOCKS, VIOLA_EXCLUSIVE);
    edit_begin(&edit, pool, dead);
    int err = find_records(pool, dead, number, &chunk);
    for (uint64_t row = number * CHUNK_ROWS; !err && row < (number + 1) * CHUNK_ROWS; row++)
        if (chunk_has(&chunk, row))
            err = (dead->child ? pull_row : drop_row)(&edit, row);
    if (!err)
        err = edit_commit(&edit);
    viola_unlock(pool->node, &lock);
    return err;
}

static int take_out(struct pool *pool, struct version *dead)
{
    struct version *child = dead->child;
    struct listing listing = child ? child->saved : dead->saved;
    struct viola_transaction transaction;

    listing.id = dead->saved.id;
    listing.parent = dead->saved.parent;
    viola_begin(pool->node, &transaction);
    viola_delete(&transaction, CATALOG, &dead->serial);
    if (child)
        version_put(&transaction, child, &listing);

    int err = viola_commit(&transaction, 0);
    if (err)
        return err;
    if (child) {
        family_detach(child);
        version_change(pool, child, &listing);
        family_attach(child, dead->parent);
        family_find_forks(child);
    }
    version_remove(pool, dead);
    return 0;
}

int merge_version(struct pool *pool, struct viola_job *job, struct version *dead)
{
    for (bool seems_done = false;;) {
        struct viola_lock lock;
        struct chunk chunk;

        (seems_done ? lock_family : lock_tree)(pool, &lock, dead);
        int err = find_records(pool, dead, 0, &chunk);
        bool is_done = !err && seems_done && chunk.number == NO_CHUNK;
        if (is_done)
            err = take_out(pool, dead);
        viola_unlock(pool->node, &lock);
        if (err || is_done)
            return err;
        seems_done = chunk.number == NO_CHUNK;
        if (seems_done)
            continue;

        uint64_t done = viola_min(chunk.number * CHUNK_BLOCKS * BLOCK_BYTES, dead->saved.size);
        err = viola_job_progress(job, done, dead->saved.size)
                  ? merge_chunk(pool, dead, chunk.number)
                  : -ECANCELED;
        if (err)
            return err;
    }
}
