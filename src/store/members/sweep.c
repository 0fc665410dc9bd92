/*
 * sweep.c: the loops of scrub, resync and rebuild jobs.
 *
 * Invariants:
 *  - A range in doubt is resolved only if no doubt was added while it was swept.
 *  - A stale range is marked as current only after every step in it has succeeded.
 */
#include <inttypes.h>
#include <viola/layer.h>

#include "graph/plugin/job.h"
#include "store/journal/transaction.h"

#define DAMAGED "damaged" /* the object that holds the last scrub's count */
#define RESOLVED_AT_ONCE (64 * VIOLA_MIB)

/* A crash loses a rebuild's work since its last mark, but each mark costs flushes. */
#define SHORTEST_MARK_INTERVAL (VIOLA_SECOND / 2)
#define LONGEST_MARK_INTERVAL (10 * VIOLA_SECOND)
#define FEWEST_MARKS 8

struct progress {
    uint64_t done, total;
};

static int advance(struct viola_sweep *sweep, struct progress *progress, uint64_t bytes)
{
    progress->done += bytes;
    return viola_job_progress(sweep->job, viola_min(progress->done, progress->total),
                              progress->total)
               ? 0
               : -ECANCELED;
}

/* Waits before another try after an error. False if the job must return. */
static bool await_retry(const struct viola_sweep *sweep, int err)
{
    if (err == -ECANCELED)
        return false;
    viola_log(sweep->node, "the %s job is held up, and will try again: %s", sweep->job->name,
              strerror(-err));
    return viola_job_sleep(sweep->job, VIOLA_SECOND);
}

/* Returns whether the bytes at `offset` are in use, and sets `end` to where that changes. */
static int find_run(struct viola_sweep *sweep, uint64_t limit)
{
    uint64_t end = viola_divide_up(limit, sweep->unit);
    int used = sweep->is_used ? sweep->is_used(sweep->node, sweep->offset / sweep->unit, &end) : 1;

    sweep->end = viola_min(end * sweep->unit, limit);
    return used;
}

static int sweep_range(struct viola_sweep *sweep, struct progress *progress, uint64_t start,
                       uint64_t end)
{
    int result = 0;

    for (sweep->offset = start; !result && start < end; start = sweep->offset) {
        result = find_run(sweep, end);
        if (result > 0)
            result = sweep->step(sweep);
        else
            sweep->offset = sweep->end;
        if (!result)
            result = advance(sweep, progress, sweep->offset - start);
    }
    return result;
}

int viola_scrub(struct viola_sweep *sweep, uint64_t *damaged)
{
    struct viola_node *node = sweep->node;
    uint64_t size = sweep->size(node);

    *damaged = 0;
    int err = viola_scrub_metadata(node, sweep->job, damaged);
    if (!err)
        err = sweep_range(sweep, &(struct progress){0, size}, 0, size);
    if (!err && sweep->finish)
        err = sweep->finish(sweep);
    if (err || viola_is_read_only(node))
        return err;
    err = viola_save_object(node, DAMAGED, damaged, sizeof(*damaged), 0);
    return err ? err : viola_sync(node);
}

void viola_scrub_load(struct viola_node *node, uint64_t *damaged,
                      int (*run)(struct viola_node *node, struct viola_job *job))
{
    viola_get_object(node, DAMAGED, damaged, sizeof(*damaged));
    if (*damaged && !viola_is_read_only(node))
        viola_job_start(node, "scrub", run);
}

void viola_report_damage(struct viola_node *node, uint64_t damaged)
{
    if (!damaged) {
        viola_set_healthy(node);
        return;
    }
    viola_set_degraded(node, "its last scrub found %" PRIu64 " blocks beyond repair", damaged);
    viola_set_advice(node, "reads of those blocks fail",
                     "write them again from a backup, then run: violactl scrub %s",
                     viola_name(node));
}

static int resync_once(struct viola_sweep *sweep, struct progress *progress, uint64_t *left)
{
    struct viola_node *node = sweep->node;
    const struct store *store = store_of(node);
    uint64_t offset, length;
    int err = 0;

    while (!err && (*left = viola_doubt(node, &offset, &length))) {
        uint64_t end = viola_round_up(offset + viola_min(length, RESOLVED_AT_ONCE), sweep->unit);
        uint64_t abandoned = store->intents.abandoned;

        err = sweep_range(sweep, progress, viola_round_down(offset, sweep->unit),
                          viola_min(end, sweep->size(node)));
        /* A write may have put a block in doubt again after its step. */
        if (!err && abandoned == store->intents.abandoned)
            err = viola_resolve_doubt(node, end);
        if (!err)
            err = advance(sweep, progress, 0);
    }
    if (!err && sweep->finish)
        err = sweep->finish(sweep);
    return err ? err : viola_sync(node);
}

/* Doubt that stayed would let later rot pass for a torn write, so a resync never gives up. */
int viola_resync(struct viola_sweep *sweep, uint64_t *bytes_in_doubt)
{
    uint64_t offset, length;
    struct progress progress = {0, viola_doubt(sweep->node, &offset, &length)};

    for (;;) {
        int err = resync_once(sweep, &progress, bytes_in_doubt);

        if (err && !await_retry(sweep, err))
            return -ECANCELED;
        if (!err && !viola_doubt(sweep->node, &offset, &length))
            return 0;
    }
}

/* Sets `offset` and `end` to the next bytes that are both stale and in use, or returns -ENOENT. */
static int find_stale(struct viola_sweep *sweep, size_t slot)
{
    uint64_t length;
    int result;

    while (!(result = viola_next_stale(sweep->node, slot, &sweep->offset, &length))) {
        uint64_t size = sweep->size(sweep->node);

        if (sweep->offset >= size)
            return -ENOENT;
        if ((result = find_run(sweep, size))) {
            sweep->end = viola_min(sweep->end, sweep->offset + length);
            return result < 0 ? result : 0;
        }
        sweep->offset = sweep->end;
    }
    return result;
}

static uint64_t count_stale(struct viola_sweep *sweep, uint64_t slots)
{
    uint64_t bytes = 0;

    viola_for_each_bit (slot, slots)
        for (sweep->offset = 0; !find_stale(sweep, slot); sweep->offset = sweep->end)
            bytes += sweep->end - sweep->offset;
    return bytes;
}

static int mark_current(struct viola_sweep *sweep, uint64_t start, uint64_t end)
{
    int err = sweep->mark ? sweep->mark(sweep, start, end - start)
                          : viola_mark_current(sweep->node, sweep->slot, sweep->member.tenure,
                                               start, end - start);

    return err ? err : viola_sync(sweep->node);
}

static bool mark_is_due(uint64_t bytes, uint64_t total, uint64_t time)
{
    return time >= LONGEST_MARK_INTERVAL ||
           (time >= SHORTEST_MARK_INTERVAL && bytes >= total / FEWEST_MARKS);
}

static int rebuild_member(struct viola_sweep *sweep, struct progress *progress, uint64_t slots)
{
    if (!viola_member_info(sweep->node, sweep->slot, &sweep->member))
        return VIOLA_GONE;

    int err = sweep->begin ? sweep->begin(sweep) : 0;
    progress->total = progress->done + count_stale(sweep, slots);

    uint64_t marked = 0, done_at_mark = progress->done, marked_at = viola_now();
    for (sweep->offset = 0; !err;) {
        if ((err = find_stale(sweep, sweep->slot)))
            return err == -ENOENT
                       ? mark_current(sweep, marked, layout_extent(store_of(sweep->node)))
                       : err;

        uint64_t start = sweep->offset;
        if ((err = sweep->step(sweep)))
            return err;

        uint64_t bytes = sweep->offset - start;
        if (mark_is_due(progress->done + bytes - done_at_mark, progress->total,
                        viola_now() - marked_at)) {
            err = mark_current(sweep, marked, sweep->offset);
            marked = viola_round_down(sweep->offset, VIOLA_STALE_REGION);
            done_at_mark = progress->done + bytes;
            marked_at = viola_now();
        }
        if (!err)
            err = advance(sweep, progress, bytes);
    }
    return err;
}

int viola_rebuild(struct viola_sweep *sweep, const uint64_t *slots)
{
    struct progress progress = {0};

    while (*slots) {
        int err = advance(sweep, &progress, 0);

        /* One member that fails must not keep the others waiting. */
        viola_for_each_bit (slot, *slots) {
            if (viola_job_must_stop(sweep->job) || !(*slots & viola_bit(slot)))
                continue;
            sweep->slot = slot;

            int result = rebuild_member(sweep, &progress, *slots);
            if (!err && result != VIOLA_GONE && result != -EAGAIN)
                err = result;
        }
        if (err && !await_retry(sweep, err))
            return -ECANCELED;
    }
    return 0;
}
