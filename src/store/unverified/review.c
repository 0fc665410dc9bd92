/*
 * review.c: the job that has a redundant layer repair or confirm its members' unverified blocks. A
 * member lists blocks after a crash of its own, which the layer's own doubt need not cover.
 */
#include "store/store.h"

#define POLL_INTERVAL (50 * VIOLA_MILLISECOND)
#define STOPPED 1

/* Halves the range until it has found the pieces with listed blocks. May return STOPPED. */
static int review_pieces(struct viola_node *node, struct viola_job *job, size_t slot,
                         uint64_t first, uint64_t end)
{
    const struct unverified_review *review = &node->store->unverified_review;
    uint64_t offset = first * review->unit, middle = first + (end - first) / 2;
    uint64_t size = min_u64(review->size, viola_size(viola_member(node, slot)));
    uint64_t length = subtract_or_zero(min_u64(end * review->unit, size), offset);
    int result = length ? viola_child_is_unverified(viola_member(node, slot), offset, length) : 0;

    if (result <= 0)
        return result;
    if (middle > first) {
        result = review_pieces(node, job, slot, first, middle);
        return result ? result : review_pieces(node, job, slot, middle, end);
    }
    result = review->decide(node, slot, first);
    return viola_job_progress(job, offset, review->size) ? result : STOPPED;
}

static int review_member(struct viola_node *node, struct viola_job *job, size_t slot)
{
    const struct unverified_review *review = &node->store->unverified_review;

    while (child_is_settling(viola_member(node, slot)))
        if (!viola_job_sleep(job, POLL_INTERVAL))
            return STOPPED;

    int result = child_unlist_store(viola_member(node, slot));
    if (!result)
        result = review_pieces(node, job, slot, 0, divide_up(review->size, review->unit));
    return result == VIOLA_GONE ? 0 : result;
}

static int review_members(struct viola_node *node, struct viola_job *job)
{
    struct unverified_review *review = &node->store->unverified_review;
    int err = 0;

    while (review->slots) {
        size_t slot = viola_lowest_bit(review->slots);

        review->slots &= ~viola_bit(slot);
        int result = member_is_in(node->store, slot) ? review_member(node, job, slot) : 0;
        if (result == STOPPED)
            return 0;
        err = err ? err : result;
    }
    return err;
}

void viola_review_unverified(struct viola_node *node, uint64_t size, uint64_t unit,
                             int (*decide)(struct viola_node *node, size_t slot, uint64_t piece))
{
    struct store *store = store_of(node);
    struct unverified_review *review = &store->unverified_review;

    *review = (struct unverified_review){size, max_u64(unit, 1), review->slots, decide};
    for (size_t slot = 0; slot < store->member_count; slot++) {
        const struct viola_child *member = viola_member(node, slot);

        if (child_is_settling(member) || viola_child_has_unverified(member))
            review->slots |= viola_bit(slot);
    }
    if (review->slots && !store->is_read_only)
        viola_job_start(node, "review", review_members);
}
