/*
 * scrub.c: every block that a version holds is allocated, and as many are held as are allocated.
 *
 * Commits keep the count right for the rows that the scrub has passed, so it is exact under load.
 */
#include <inttypes.h>

#include "survey.h"

#define ROWS_PER_STEP 256

static int check_blocks(struct pool *pool, const struct survey *survey)
{
    for (size_t i = 0, count; i < survey->count; i += count) {
        uint64_t address = survey->blocks[i].address;

        for (count = 1;
             i + count < survey->count && survey->blocks[i + count].address == address + count;)
            count++;

        int is_kept = viola_is_kept(pool->node, address_slot(address), address_offset(address),
                                    count * BLOCK_BYTES);
        if (is_kept < 0)
            return is_kept;
        pool->faults += !is_kept || (i && survey->blocks[i - 1].address == address);
    }
    return 0;
}

static int check_row(struct pool *pool, struct survey *survey, uint64_t key)
{
    struct viola_lock lock;

    survey_lock(pool, &lock, key, VIOLA_SHARED);
    int err = survey_row(pool, survey, key);
    if (!err)
        err = check_blocks(pool, survey);
    pool->scrubbed_blocks += (int64_t)survey->count;
    pool->scrubbed_key = key + 1;
    viola_unlock(pool->node, &lock);
    return err;
}

static void check_total(struct pool *pool)
{
    int64_t lost = -pool->scrubbed_blocks;

    for (uint32_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++)
        lost += (int64_t)(space_data_on(pool, slot) / BLOCK_BYTES);
    for (size_t i = 0; pool->moving_key && i < ROW_BLOCKS; i++)
        lost -= pool->move.from[i] != 0;
    if (lost)
        viola_log(pool->node, "%" PRId64 " more blocks are allocated than its maps hold", lost);
    pool->faults += lost != 0;
}

static int check_maps(struct pool *pool, struct viola_job *job, struct survey *survey)
{
    for (uint64_t rows = 1;; rows++) {
        uint64_t key = pool->scrubbed_key;
        int err = survey_next(pool, &key);

        pool->scrubbed_key = key;
        if (err == -ENOENT) {
            check_total(pool);
            return 0;
        }
        if (err || (err = check_row(pool, survey, key)))
            return err;
        if (rows % ROWS_PER_STEP == 0 &&
            !viola_job_progress(
                job, viola_min((uint64_t)pool->scrubbed_blocks * BLOCK_BYTES, pool->used),
                pool->used))
            return -ECANCELED;
    }
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    struct survey survey = {0};

    pool->faults = 0;
    int err = viola_scrub_metadata(node, job, &pool->faults);
    if (!err)
        err = check_maps(pool, job, &survey);
    pool->faults += survey.unlisted;
    pool->scrubbed_key = 0;
    pool->scrubbed_blocks = 0;
    survey_end(&survey);
    if (pool->faults) {
        viola_set_degraded(node, "the scrub has found %" PRIu64 " faults in its maps",
                           pool->faults);
        viola_set_advice(node, "space may be lost, or be shown by two volumes",
                         "copy its volumes to a new pool; 'violactl help replicate' shows how");
    }
    if (err || pool->faults)
        return err ? err : -EUCLEAN;
    viola_set_healthy(node);
    viola_log(node, "the scrub has ended; its maps and its allocator agree");
    return viola_is_read_only(node) ? 0 : viola_sync(node);
}
