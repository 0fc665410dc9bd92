/* holder.c: I/O to one member's copy of a cell, and whether that copy can be trusted. */
#include "stripe.h"

enum holder_state holder_state(struct viola_node *node, const struct holder *holder,
                               uint64_t length)
{
    uint64_t end = holder->offset + length;
    int stale = viola_is_stale(node, holder->slot, holder->offset, length);

    if (stale)
        return stale < 0 ? HOLDER_LOST : HOLDER_STALE;
    if (only_lost_find(node, holder->slot, &(uint64_t){holder->offset}, end) != -ENOENT)
        return HOLDER_LOST;

    int err = disputed_find(node, holder->slot, &(uint64_t){holder->offset}, end);
    return err == -ENOENT ? HOLDER_SOUND : err ? HOLDER_LOST : HOLDER_DISPUTED;
}

bool holder_is_unverified(struct viola_node *node, const struct holder *holder, uint64_t length)
{
    return viola_child_is_unverified(viola_member(node, holder->slot), holder->offset, length) != 0;
}

int holder_submit(struct viola_node *node, const struct holder *holder, enum viola_op op,
                  uint32_t flags, void *data, uint64_t length)
{
    struct raid *raid = viola_state(node);

    if (!(raid->present & viola_bit(holder->slot)) ||
        raid->slots[holder->slot].tenure != holder->tenure)
        return VIOLA_GONE;

    int err = viola_submit(viola_member(node, holder->slot),
                           &(struct viola_request){op, flags, holder->offset, length, data});
    raid->failed_writes += op == VIOLA_WRITE && is_write_failure(err);
    return err;
}

/* One read covers the gaps between written blocks, since many small reads would cost more. */
int holder_read(const struct span *span, const struct holder *holder, char *data, uint64_t length)
{
    const struct raid *raid = viola_state(span->node);

    if (!span->is_partial)
        return holder_submit(span->node, holder, VIOLA_READ, 0, data, length);

    uint64_t column = holder->offset % raid->chunk, first = column, end = column + length;
    struct holder part = *holder;
    int result = blocks_narrow(span, viola_bit(holder->cell), &first, &end);

    part.offset += first - column;
    if (!result && first < end)
        result =
            holder_submit(span->node, &part, VIOLA_READ, 0, data + (first - column), end - first);
    if (!result)
        result = blocks_zero_unwritten(span, holder->cell, column, length, data);
    return result < 0 ? result : 0;
}
