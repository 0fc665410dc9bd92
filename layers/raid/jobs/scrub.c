/* scrub.c: the steps of the scrub and the resync, which both repair whole stripes. */
#include <inttypes.h>

#include "jobs.h"

#define STEP_BYTES (4 * VIOLA_MIB) /* of the array */

struct scrub {
    struct viola_sweep sweep;
    enum purpose purpose;
    uint64_t rewrites_before;
};

static int visit_stripe(void *context, size_t index)
{
    const struct scrub *scrub = context;
    const struct viola_sweep *sweep = &scrub->sweep;
    struct span span = span_of_stripe(sweep->node, sweep->offset / sweep->unit + index, NULL);

    return visit_span(&span, scrub->purpose);
}

static int scrub_step(struct viola_sweep *sweep)
{
    const struct raid *raid = viola_state(sweep->node);
    uint64_t count = viola_min(viola_divide_up(sweep->end - sweep->offset, raid->depth),
                               viola_divide_up(STEP_BYTES, raid->stripe_bytes));
    int err = viola_parallel(count, visit_stripe, sweep);

    sweep->offset += count * raid->depth;
    return err;
}

static int scrub_finish(struct viola_sweep *sweep)
{
    struct raid *raid = viola_state(sweep->node);

    viola_log(sweep->node,
              "the scrub has ended; it made %" PRIu64 " repairs, %" PRIu64
              " blocks are beyond repair, and %" PRIu64 " are disputed",
              raid->rewrites - ((struct scrub *)sweep)->rewrites_before, raid->damaged,
              raid->disputed_blocks);
    raid->known_damage = raid->damaged;
    report_health(sweep->node);
    return 0;
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    struct scrub scrub = {
        {node, job, raid->depth, member_size, stripes_are_used, scrub_step, .finish = scrub_finish},
        REPAIR_AND_REPORT,
        raid->rewrites};
    int err = viola_scrub(&scrub.sweep, &raid->damaged);

    if (!err && raid->was_changed_outside) {
        raid->was_changed_outside = false;
        viola_watch(node);
    }
    return err;
}

/* The job ends if the array loses a member that it needs, and starts again when that is back. */
static int resync_step(struct viola_sweep *sweep)
{
    int err = scrub_step(sweep);

    return err && !can_resync(viola_state(sweep->node)) ? -ECANCELED : err;
}

static int resync_finish(struct viola_sweep *sweep)
{
    const struct raid *raid = viola_state(sweep->node);

    return raid->is_journalled ? note_unrecorded(sweep->node, false) : 0;
}

int resync(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    struct scrub scrub = {{node, job, raid->depth, member_size, stripes_are_used, resync_step,
                           .finish = resync_finish},
                          REPAIR_DAMAGE};
    int err = viola_resync(&scrub.sweep, &raid->bytes_in_doubt);

    raid->needs_resync = err != 0;
    return err;
}
