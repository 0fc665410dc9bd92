/*
 * review.c: the job that checks what members list as unverified against the other members.
 *
 * A member lists blocks after a crash of its own, which need not lie in the array's doubt.
 */
#include "raid.h"

#define POLL_INTERVAL (50 * VIOLA_MILLISECOND)
#define STOPPED 1

static int review_stripe(struct viola_node *node, size_t slot, uint64_t stripe)
{
    const struct raid *raid = viola_state(node);
    struct span span = span_of_stripe(node, stripe, NULL);
    struct viola_lock lock;

    span_lock(&span, &lock, VIOLA_EXCLUSIVE);
    int result = stripe_is_used(node, stripe);
    if (!result)
        result = viola_vouch_for(viola_member(node, slot), stripe * raid->depth, raid->depth);
    viola_unlock(node, &lock);
    return result > 0 ? visit_span(&span, MEND_DAMAGE) : result;
}

/* It halves the range until it has found the stripes that have any. May return STOPPED. */
static int review_stripes(struct viola_node *node, struct viola_job *job, size_t slot,
                          uint64_t first, uint64_t end)
{
    const struct raid *raid = viola_state(node);
    uint64_t offset = first * raid->depth, middle = first + (end - first) / 2;
    int result =
        viola_child_is_unverified(viola_member(node, slot), offset,
                                  viola_min(end * raid->depth, raid->member_bytes) - offset);

    if (result <= 0)
        return result;
    if (middle > first) {
        result = review_stripes(node, job, slot, first, middle);
        return result ? result : review_stripes(node, job, slot, middle, end);
    }
    result = review_stripe(node, slot, first);
    return viola_job_progress(job, offset, raid->member_bytes) ? result : STOPPED;
}

static int review_member(struct viola_node *node, struct viola_job *job, size_t slot)
{
    while (viola_child_is_settling(viola_member(node, slot)))
        if (!viola_job_sleep(job, POLL_INTERVAL))
            return STOPPED;

    int result = viola_vouch_for_store(viola_member(node, slot));
    if (!result)
        result = review_stripes(node, job, slot, 0, stripe_count(viola_state(node)));
    return result == VIOLA_GONE ? 0 : result;
}

static int review_run(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    int err = 0;

    while (raid->to_review & raid->in) {
        size_t slot = viola_lowest_bit(raid->to_review & raid->in);

        raid->to_review &= ~viola_bit(slot);
        int result = review_member(node, job, slot);
        if (result == STOPPED)
            return 0;
        err = err ? err : result;
    }
    return err;
}

void review_start(struct viola_node *node)
{
    struct raid *raid = viola_state(node);

    viola_for_each_bit (slot, raid->in) {
        const struct viola_child *member = viola_member(node, slot);

        if (viola_child_is_settling(member) || viola_child_has_unverified(member))
            raid->to_review |= viola_bit(slot);
    }
    if (raid->to_review & raid->in)
        viola_job_start(node, "review", review_run);
}
