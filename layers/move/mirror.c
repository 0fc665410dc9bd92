/* mirror.c: sends clients' writes to both children, where the data has already been copied. */
#include "move.h"

/* Trimmed ranges may read differently on the two, so a trim is a zero if the source can do that
 * quickly, and otherwise nothing. A quick zero must change neither child if it is refused. */
static int mirror(struct viola_node *node, const struct viola_request *request,
                  struct stretch stretch)
{
    struct move *move = viola_state(node);
    struct viola_request change = *request;
    struct legs legs = {move, &change};

    if (request->op == VIOLA_TRIM)
        change = (struct viola_request){VIOLA_ZERO, VIOLA_FAST_ZERO, change.offset, change.length};
    if (change.flags & VIOLA_FAST_ZERO) {
        run_leg(&legs, 0);
        if (legs.source_err == -EOPNOTSUPP)
            return request->op == VIOLA_TRIM ? 0 : -EOPNOTSUPP;
        change.flags &= ~(uint32_t)VIOLA_FAST_ZERO;
        run_leg(&legs, 1);
    } else {
        viola_parallel(2, run_leg, &legs);
    }

    if (legs.destination_err)
        move_end(node, legs.destination_err, "write", move->destination);
    if (legs.source_err) {
        regions_set(&move->pending, stretch, true);
        copy_start(node);
    }

    int err = legs.source_err || legs.destination_err ? move_part_twins(node) : 0;
    return legs.source_err ? legs.source_err : err;
}

static int change_marked(struct viola_node *node, const struct viola_request *request)
{
    struct move *move = viola_state(node);
    struct stretch stretch = stretch_of(move, request->offset, request->length);
    int err = map_enter(node, stretch);

    if (move->must_verify)
        regions_set(&move->pending, stretch, true);
    if (!err && move->phase != ENDED && !regions_cover(&move->pending, stretch))
        err = mirror(node, request, stretch);
    else if (!err && !(err = move_part_twins(node)))
        err = viola_submit(move->source, request);
    map_leave(move, stretch);
    return err;
}

int move_change(struct viola_node *node, const struct viola_request *request)
{
    struct move *move = viola_state(node);
    struct viola_lock lock;

    /* Also without a claim, since a copy may begin meanwhile. */
    viola_lock(node, &lock, request->offset, request->length, VIOLA_EXCLUSIVE);
    int err = move->is_claimed ? change_marked(node, request) : viola_submit(move->source, request);
    viola_unlock(node, &lock);
    return err;
}
