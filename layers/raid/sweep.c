/* sweep.c: the jobs that go over stripes: scrub, resync and repair. */
#include <inttypes.h>

#include "raid.h"

#define STEP_BYTES (4 * VIOLA_MIB) /* of the array */
#define SETTLED_AT_ONCE (64 * VIOLA_MIB)
#define STOPPED 1

struct sweep {
    struct viola_node *node;
    struct viola_job *job;
    enum purpose purpose;
    uint64_t stripe, done, total;
};

static int visit_stripe(void *context, size_t index)
{
    const struct sweep *sweep = context;
    struct span span = span_of_stripe(sweep->node, sweep->stripe + index, NULL);

    return visit_span(&span, sweep->purpose);
}

/* Mends the stripes in use up to `end`. May return STOPPED. */
static int sweep_to(struct sweep *sweep, uint64_t end)
{
    const struct raid *raid = viola_state(sweep->node);

    while (sweep->stripe < end) {
        uint64_t next = end;
        int result = stripes_are_used(sweep->node, sweep->stripe, &next);

        if (result > 0) {
            next = viola_min(next, sweep->stripe + viola_divide_up(STEP_BYTES, raid->stripe_bytes));
            result = viola_parallel(next - sweep->stripe, visit_stripe, sweep);
        }
        if (result)
            return result;
        sweep->done += (next - sweep->stripe) * raid->depth;
        sweep->stripe = next;
        if (!viola_job_progress(sweep->job, viola_min(sweep->done, sweep->total), sweep->total))
            return STOPPED;
    }
    return 0;
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    struct sweep sweep = {node, job, MEND_AND_REPORT, .total = raid->member_bytes};
    uint64_t before = raid->rewrites;

    raid->damaged = 0;
    int result = viola_scrub_metadata(node, job, &raid->damaged);
    if (!result)
        result = sweep_to(&sweep, stripe_count(raid));
    if (result)
        return result == STOPPED ? 0 : result;
    viola_log(node,
              "the scrub has ended; it made %" PRIu64 " repairs, %" PRIu64
              " blocks are beyond repair, and %" PRIu64 " are disputed",
              raid->rewrites - before, raid->damaged, raid->disputed_blocks);
    raid->known_damage = raid->damaged;
    upkeep_report(node);
    result = viola_save_object(node, DAMAGED, &raid->damaged, sizeof(raid->damaged), 0);
    result = result ? result : viola_sync(node);
    if (!result && raid->was_written_around) {
        raid->was_written_around = false;
        viola_watch(node);
    }
    return result;
}

static int settle_doubt(struct sweep *sweep)
{
    struct viola_node *node = sweep->node;
    struct raid *raid = viola_state(node);
    uint64_t offset, length;
    int result = 0;

    while (!result && (raid->bytes_in_doubt = viola_doubt(node, &offset, &length))) {
        uint64_t end = viola_divide_up(offset + viola_min(length, SETTLED_AT_ONCE), raid->depth);

        sweep->stripe = offset / raid->depth;
        result = sweep_to(sweep, viola_min(end, stripe_count(raid)));
        if (!result)
            result = viola_resolve_doubt(node, end * raid->depth);
    }
    if (!result && raid->is_journalled)
        result = upkeep_note_unrecorded(node, false);
    return result ? result : viola_sync(node);
}

int resync_run(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    struct sweep sweep = {node, job, MEND_DAMAGE, .total = raid->bytes_in_doubt};

    for (int result; (result = settle_doubt(&sweep));)
        if (result == STOPPED || !can_settle_doubt(raid) ||
            !upkeep_pause(node, job, "resync", result))
            return 0;
    raid->heeds_doubt = false;
    upkeep_start(node);
    return 0;
}

/* Nobody needs the lost blocks of a stripe that is not in use, or of a member that has left. */
static int repair_stripe(struct viola_node *node, size_t slot, uint64_t stripe)
{
    const struct raid *raid = viola_state(node);
    struct span span = span_of_stripe(node, stripe, NULL);
    struct viola_lock lock;

    span_lock(&span, &lock, VIOLA_EXCLUSIVE);
    int result = raid->present & viola_bit(slot) ? stripe_is_used(node, stripe) : 0;
    if (!result)
        result = lost_set(node, slot, stripe * raid->depth, raid->depth, false);
    viola_unlock(node, &lock);
    return result > 0 ? visit_span(&span, MEND_DAMAGE) : result;
}

int repair_run(struct viola_node *node, struct viola_job *job)
{
    const struct raid *raid = viola_state(node);

    for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        for (uint64_t offset = 0; !lost_find(node, slot, &offset, raid->member_bytes);
             offset = viola_round_up(offset + 1, raid->depth)) {
            int err = repair_stripe(node, slot, offset / raid->depth);

            if (err || !viola_job_progress(job, offset, raid->member_bytes))
                return err;
        }
    }
    return viola_sync(node);
}
