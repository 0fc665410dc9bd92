/* review.c: checking what members list as unverified against the other members. */
#include "raid.h"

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

void review_start(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    viola_review_unverified(node, raid->member_bytes, raid->depth, review_stripe);
}
