/*
 * upkeep.c: which job the array needs, and those that go over stripes: resync, repair and scrub.
 *
 * Doubt is settled first, since a rebuild would copy what a crash has torn. Recorded writes leave
 * nothing to settle. So the store remembers whether any writes in doubt may have had no record.
 */
#include <inttypes.h>
#include <string.h>

#include "raid.h"

#define UNRECORDED "unrecorded"
#define STEP_BYTES (4 * VIOLA_MIB) /* of the array */
#define SETTLED_AT_ONCE (64 * VIOLA_MIB)
#define RETRY_INTERVAL VIOLA_SECOND
#define STOPPED 1

void upkeep_report(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    if (raid->heeds_doubt && !can_settle_doubt(raid)) {
        viola_set_degraded(node,
                           "a member was lost before the resync had ended; restart the daemon, and "
                           "then decide by 'violactl accept %s'",
                           viola_name(node));
        viola_set_advice(node, "that member's data near the last writes cannot be read",
                         "bring the member back; or run: violactl restart; violactl accept %s",
                         viola_name(node));
    } else if (raid->lost_blocks) {
        viola_set_degraded(node,
                           "%" PRIu64 " blocks of its members are lost; 'violactl scrub %s' logs "
                           "the data that this costs",
                           raid->lost_blocks, viola_name(node));
        viola_set_advice(node, "those blocks have no redundancy, and some may not be readable",
                         "violactl scrub %s", viola_name(node));
    } else
        viola_set_healthy(node);
}

bool upkeep_pause(struct viola_node *node, struct viola_job *job, const char *what, int err)
{
    viola_log(node, "the %s is held up, and will try again: %s", what, strerror(-err));
    return viola_job_sleep(job, RETRY_INTERVAL);
}

struct sweep {
    struct viola_node *node;
    struct viola_job *job;
    enum mending mending;
    uint64_t stripe, done, total;
};

static int visit_stripe(void *context, size_t index)
{
    const struct sweep *sweep = context;
    struct span span = span_of_stripe(sweep->node, sweep->stripe + index, NULL);

    return visit_span(&span, sweep->mending);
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
    uint64_t before = raid->repaired + raid->mismatches;

    raid->damaged = 0;
    int result = viola_scrub_metadata(node, job, &raid->damaged);
    if (!result)
        result = sweep_to(&sweep, stripe_count(raid));
    if (result)
        return result == STOPPED ? 0 : result;
    viola_log(node,
              "the scrub has ended; it made %" PRIu64 " repairs, and %" PRIu64
              " blocks are beyond repair",
              raid->repaired + raid->mismatches - before, raid->damaged);
    return viola_sync(node);
}

static int note_unrecorded(struct viola_node *node, bool is_possible)
{
    bool noted;
    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));

    if ((!err || err == -ENOENT) && noted == is_possible)
        return 0;
    return viola_save_object(node, UNRECORDED, &is_possible, sizeof(is_possible), VIOLA_DURABLE);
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
        result = note_unrecorded(node, false);
    return result ? result : viola_sync(node);
}

static int resync_run(struct viola_node *node, struct viola_job *job)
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

static int repair_run(struct viola_node *node, struct viola_job *job)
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

void upkeep_start(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    upkeep_report(node);
    if (viola_is_read_only(node) || (raid->heeds_doubt && !can_settle_doubt(raid)))
        return;
    if (raid->heeds_doubt)
        viola_job_start(node, "resync", resync_run);
    else if (rebuild_targets(raid))
        viola_job_start(node, "rebuild", rebuild_run);
    else if (raid->lost_blocks)
        viola_job_start(node, "repair", repair_run);
}

static bool members_may_differ(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    bool noted;

    if (!raid->checks)
        return has_redundancy(raid);

    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));
    return err ? err != -ENOENT : noted;
}

int upkeep_open(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t offset, length, doubt = viola_doubt(node, &offset, &length);

    lost_count(node);
    raid->heeds_doubt = doubt && members_may_differ(node);
    raid->bytes_in_doubt = raid->heeds_doubt ? doubt : 0;
    if (raid->heeds_doubt && !can_settle_doubt(raid)) {
        raid->is_accepted = viola_is_accepted(node);
        if (!raid->is_accepted)
            return viola_fail(node, -VIOLA_UNDECIDED,
                              "it crashed with 'journal = no' and lacks a member, so data near the "
                              "last writes may be wrong; bring the member back, or take that risk "
                              "by 'violactl accept %s'",
                              viola_name(node));
    }
    if (viola_is_read_only(node))
        return 0;

    int err = doubt && !raid->heeds_doubt ? viola_resolve_doubt(node, UINT64_MAX) : 0;
    if (!err && raid->checks)
        err = note_unrecorded(node, !raid->is_journalled || raid->heeds_doubt);
    return err;
}
