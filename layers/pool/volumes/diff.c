/*
 * diff.c: where two versions differ.
 *
 * A shared block is never overwritten, so two versions differ exactly where their addresses do.
 * Only the rows that the index lists for the versions between them are compared.
 */
#include <stdio.h>

#include "../jobs/jobs.h"
#include "../map/map.h"
#include "volumes.h"

#define CHUNKS_PER_STEP 16

struct progress {
    const struct comparison *comparison;
    uint64_t run_first, run_count; /* the run that is not reported yet */
    bool is_enough;
};

static void report_run(struct progress *progress)
{
    const struct comparison *comparison = progress->comparison;

    if (progress->run_count && !progress->is_enough)
        progress->is_enough =
            !comparison->found(comparison->context, progress->run_first, progress->run_count);
    progress->run_count = 0;
}

static bool add_block(void *context, uint64_t block, uint64_t unused)
{
    struct progress *progress = context;

    if (progress->run_first + progress->run_count != block) {
        report_run(progress);
        progress->run_first = block;
    }
    progress->run_count++;
    return !progress->is_enough;
}

int compare_versions(struct pool *pool, const struct comparison *comparison)
{
    struct progress progress = {comparison};
    uint64_t block = comparison->first;
    int err = 0;

    comparison->a->pins++;
    comparison->b->pins++;
    for (uint64_t steps = 1; !err && !progress.is_enough && block < comparison->end; steps++) {
        uint64_t end = comparison->end;

        err = index_compare_chunk(pool, comparison->a, comparison->b, &block, &end, add_block,
                                  &progress);
        block = end;
        if (err || steps % CHUNKS_PER_STEP)
            continue;
        if (!comparison->job)
            viola_sleep(0);
        else if (!viola_job_progress(comparison->job, block, comparison->end))
            err = -ECANCELED;
    }
    if (!err)
        report_run(&progress);
    comparison->a->pins--;
    comparison->b->pins--;
    if (comparison->a->saved.state != LIVE || comparison->b->saved.state != LIVE)
        reclaim_start(pool);
    return err;
}

const char *volume_mark(struct viola_node *node, size_t index)
{
    const struct volume *volume = viola_state(node);

    if (volume->route)
        return NULL;

    size_t first, count = catalog_snapshots(volume->pool, volume->version->saved.name, &first);
    return index < count ? strchr(volume->pool->named.items[first + index]->saved.name, '@') + 1
                         : NULL;
}

struct answer {
    const struct viola_request *request;
    uint64_t offset; /* described up to here */
};

static bool describe_run(void *context, uint64_t first, uint64_t count)
{
    struct answer *answer = context;
    uint64_t start = viola_max(first * BLOCK_BYTES, answer->offset), gap = start - answer->offset;

    answer->offset = (first + count) * BLOCK_BYTES;
    return viola_extent_add(answer->request, gap, 0) &&
           viola_extent_add(answer->request, answer->offset - start, VIOLA_EXTENT_CHANGED);
}

int volume_changes(struct viola_node *node, const struct viola_request *request, const char *mark)
{
    const struct volume *volume = viola_state(node);

    if (volume->route)
        return -ENOENT;

    const char *own_name = volume->version->saved.name;
    uint64_t end = request->offset + request->length;
    struct answer answer = {request, request->offset};
    char name[sizeof(volume->version->saved.name)];

    snprintf(name, sizeof(name), "%.*s@%s", (int)strcspn(own_name, "@"), own_name, mark);
    struct version *snapshot = catalog_find(volume->pool, name);
    if (!snapshot)
        return -ENOENT;

    /* Everything counts as changed past the snapshot's end, or if it is of an earlier volume. */
    bool is_related = snapshot->saved.family == volume->version->saved.family;
    uint64_t common = is_related ? viola_min(snapshot->saved.size, end) : 0;
    struct comparison comparison = {snapshot,
                                    volume->version,
                                    request->offset / BLOCK_BYTES,
                                    viola_divide_up(common, BLOCK_BYTES),
                                    describe_run,
                                    &answer};
    int err = compare_versions(volume->pool, &comparison);
    if (!err && answer.offset < common)
        viola_extent_add(request, common - answer.offset, 0);
    if (!err)
        viola_extent_add(request, request->length, VIOLA_EXTENT_CHANGED);
    return err;
}
