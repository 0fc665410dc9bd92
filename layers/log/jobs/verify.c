/*
 * verify.c: checking the blocks that a member lists as unverified.
 *
 * Each block of a stripe has a CRC, so the block is either confirmed or restored from parity. A bad
 * block that cannot be restored stays listed. Blocks outside the stripes are unused, and pass.
 */

#include "../core/space.h"
#include "jobs.h"

static int mark_verified(struct log *log, size_t slot, uint64_t position, uint64_t rows)
{
    if (!rows)
        return 0;
    return viola_vouch_for(viola_member(log->node, slot), position * BLOCK_BYTES,
                           rows * BLOCK_BYTES);
}

struct reviewed {
    size_t slot;
    unsigned role;
};

static int verify_stripe(struct image *image, void *context)
{
    const struct reviewed *member = context;
    size_t slot = member->slot;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = image->log;
    int result =
        viola_child_is_unverified(viola_member(log->node, slot), stripe->position * BLOCK_BYTES,
                                  (stripe->rows + 1) * BLOCK_BYTES);
    int err = 0;

    if (result <= 0 || !image_load_whole(image))
        return result < 0 ? result : 0;
    /* A block that is rewritten leaves the member's list by itself. */
    image_repair(image);

    int column = stripe_column_of(log, stripe, member->role);
    if (column < 0)
        return mark_verified(log, slot, stripe->position, stripe->rows + 1U);
    for (uint32_t row = 0; !err && image->slots[column] == (int)slot && row <= stripe->rows; row++)
        if (!(image->bad[column] & viola_bit(row)))
            err = mark_verified(log, slot, stripe->position + row, 1);
    return err;
}

static int verify_segment(struct viola_node *node, size_t slot, uint64_t index)
{
    struct log *log = viola_state(node);
    const struct segment *segment = &log->space.segments[index];
    struct viola_member_info member;

    if (!viola_member_info(node, slot, &member))
        return VIOLA_GONE;
    if (index >= member.size / log->segment)
        return 0;

    bool has_stripes =
        segment_is_in_use(segment) && (shape_roles(segment->shape) & viola_bit(member.role));
    uint64_t used_rows = has_stripes ? segment->rows : 0;
    int err = mark_verified(log, slot, segment_start(log, index) + used_rows,
                            log->geometry.segment_rows - used_rows);
    if (err || !used_rows)
        return err;

    void *memory = viola_buffer_get(node, log->image_bytes);
    err = segment_walk(log, (uint32_t)index, memory, verify_stripe,
                       &(struct reviewed){slot, member.role});
    viola_buffer_put(memory);
    /* If the segment was emptied meanwhile, its blocks are unused too. */
    if (!segment_is_in_use(segment))
        return mark_verified(log, slot, segment_start(log, index), used_rows);
    return err == VIOLA_CORRUPT ? 0 : err;
}

void verify_start(struct log *log)
{
    viola_review_unverified(log->node, log->space.count * log->segment, log->segment,
                            verify_segment);
}
