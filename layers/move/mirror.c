/* mirror.c: sends clients' writes to both children, where the data has already been copied. */
#include "move.h"

/* A trimmed range may read differently on the two children. So a trim becomes a fast zero, and does
 * nothing if the source refuses that. A refused fast zero must change neither child. */
static int mirror(struct viola_node *node, const struct viola_request *request,
                  struct region_range range)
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
        regions_set(&move->pending, range, true);
        copy_start(node);
    }

    int err = legs.source_err || legs.destination_err ? move_end_twins(node) : 0;
    return legs.source_err ? legs.source_err : err;
}

static int change_marked(struct viola_node *node, const struct viola_request *request)
{
    struct move *move = viola_state(node);
    struct region_range range = regions_of(move, request->offset, request->length);
    int err = map_enter(node, range);

    if (move->must_verify)
        regions_set(&move->pending, range, true);
    if (!err && move->phase != ENDED && !regions_cover(&move->pending, range))
        err = mirror(node, request, range);
    else if (!err && !(err = move_end_twins(node)))
        err = viola_submit(move->source, request);
    map_leave(move, range);
    return err;
}

int move_change(struct viola_node *node, const struct viola_request *request)
{
    struct move *move = viola_state(node);
    struct viola_lock lock;

    /* Lock even if the destination is not claimed yet, since a copy may begin meanwhile. */
    viola_lock(node, &lock, request->offset, request->length, VIOLA_EXCLUSIVE);
    int err = move->is_claimed ? change_marked(node, request) : viola_submit(move->source, request);
    viola_unlock(node, &lock);
    return err;
}
