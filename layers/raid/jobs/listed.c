/* listed.c: the jobs that visit only stripes with listed blocks: `repair` and `review`. */
#include "jobs.h"

/* Nobody needs the lost blocks of a stripe that is not in use, or of a member that has left. */
static int repair_stripe(struct viola_node *node, size_t slot, uint64_t stripe)
{
    const struct raid *raid = viola_state(node);
    struct span span = span_of_stripe(node, stripe, NULL);
    struct viola_lock lock;

    span_lock(&span, &lock, VIOLA_EXCLUSIVE);
    int result = raid->present & viola_bit(slot) ? span_is_used(&span) : 0;
    if (!result)
        result = lost_set(node, slot, stripe * raid->depth, raid->depth, false);
    viola_unlock(node, &lock);
    return result > 0 ? visit_span(&span, REPAIR_DAMAGE) : result;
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

static int review_stripe(struct viola_node *node, size_t slot, uint64_t stripe)
{
    const struct raid *raid = viola_state(node);
    struct span span = span_of_stripe(node, stripe, NULL);
    struct viola_lock lock;

    span_lock(&span, &lock, VIOLA_EXCLUSIVE);
    int result = span_is_used(&span);
    if (!result)
        result = viola_vouch_for(viola_member(node, slot), stripe * raid->depth, raid->depth);
    viola_unlock(node, &lock);
    return result > 0 ? visit_span(&span, REPAIR_DAMAGE) : result;
}

void review_start(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    viola_review_unverified(node, raid->member_bytes, raid->depth, review_stripe);
}
