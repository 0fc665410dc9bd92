/*
 * clear.c: trim, zero and block status, which use the map of stripes in use.
 *
 * A stripe is durably out of use before its members are trimmed, and before it is written again.
 */
#include "io.h"

struct trimming {
    struct viola_node *node;
    uint64_t offset, length, slots;
};

/* The range already reads as zeroes, so it does not matter if a member fails to free its space. */
static int trim_next_member(void *context, size_t unused)
{
    struct trimming *trimming = context;
    const struct raid *raid = viola_state(trimming->node);
    uint8_t slot = (uint8_t)viola_lowest_bit(trimming->slots);
    struct holder holder = {trimming->offset, raid->slots[slot].tenure, slot};

    trimming->slots &= ~viola_bit(slot);
    holder_submit(trimming->node, &holder, VIOLA_TRIM, 0, NULL, trimming->length);
    return 0;
}

static int release_run(struct viola_node *node, uint64_t first, uint64_t end)
{
    struct raid *raid = viola_state(node);
    struct trimming trimming = {node, first * raid->depth, (end - first) * raid->depth};
    struct viola_intent intent;
    int err = stripes_release(node, first, end);

    raid->trimmed_at = ++raid->clock;
    if (!err)
        err = viola_sync(node);
    viola_for_each_bit (slot, raid->present)
        err = err ? err : lost_set(node, slot, trimming.offset, trimming.length, false);
    if (!err)
        err = viola_intent_begin(node, &intent, trimming.offset, trimming.length);
    if (err)
        return err;
    trimming.slots = raid->in;
    viola_parallel(viola_count_bits(trimming.slots), trim_next_member, &trimming);
    viola_intent_end(node, &intent);
    return 0;
}

int raid_trim(struct viola_node *node, const struct viola_request *request)
{
    const struct raid *raid = viola_state(node);
    uint64_t end = (request->offset + request->length) / raid->stripe_bytes, next;
    int result = 0;

    if (raid->is_in_place)
        return 0;
    for (uint64_t stripe = viola_divide_up(request->offset, raid->stripe_bytes);
         !result && stripe < end; stripe = next) {
        struct viola_lock lock;

        next = end;
        result = stripes_are_used(node, stripe, &next);
        if (result <= 0)
            continue;
        viola_lock(node, &lock, stripe * raid->chunk, (next - stripe) * raid->chunk,
                   VIOLA_EXCLUSIVE);
        result = release_run(node, stripe, next);
        viola_unlock(node, &lock);
    }
    return result;
}

static int zero_within_stripe(struct viola_node *node, uint64_t start, uint64_t end, bool is_fast)
{
    const struct raid *raid = viola_state(node);
    uint64_t stripe = start / raid->stripe_bytes;
    int result = start < end ? stripes_are_used(node, stripe, &(uint64_t){stripe + 1}) : 0;

    if (result <= 0 || is_fast)
        return result > 0 ? -EOPNOTSUPP : result;
    for (result = 0; !result && start < end; start += sizeof(zeroes))
        result = raid_write(node, &(struct viola_request){VIOLA_WRITE, 0, start,
                                                          viola_min(end - start, sizeof(zeroes)),
                                                          zeroes});
    return result;
}

int raid_zero(struct viola_node *node, const struct viola_request *request)
{
    const struct raid *raid = viola_state(node);
    bool is_fast = request->flags & VIOLA_FAST_ZERO;
    uint64_t start = request->offset, end = start + request->length;
    uint64_t head_end = viola_min(viola_round_up(start, raid->stripe_bytes), end);
    uint64_t tail_start = viola_max(viola_round_down(end, raid->stripe_bytes), head_end);

    if (raid->is_in_place || (request->flags & VIOLA_NO_HOLE))
        return -EOPNOTSUPP;

    int err = zero_within_stripe(node, start, head_end, is_fast);
    if (!err)
        err = zero_within_stripe(node, tail_start, end, is_fast);
    return err ? err : raid_trim(node, request);
}

int raid_extents(struct viola_node *node, const struct viola_request *request)
{
    const struct raid *raid = viola_state(node);
    uint64_t end = request->offset + request->length;
    uint64_t next = viola_divide_up(end, raid->stripe_bytes);
    int used = stripes_are_used(node, request->offset / raid->stripe_bytes, &next);

    if (used < 0)
        return used;
    viola_extent_add(request, viola_min(next * raid->stripe_bytes, end) - request->offset,
                     used ? 0 : VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO);
    return 0;
}
