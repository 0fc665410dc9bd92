/* mirror.c: clients' writes and flushes, on their way to both children. */
#include <string.h>

#include "move.h"

#define LONGEST_ZERO (128 * VIOLA_MIB)

int move_end(struct viola_node *node, int err, const char *action, struct viola_child *child)
{
    struct move *move = viola_state(node);

    if (move->phase == ENDED)
        return err;
    move->phase = ENDED;
    move->failure = err;
    viola_set_degraded(node, "the move has ended: cannot %s '%s': %s; 'violactl apply' resumes it",
                       action, viola_child_name(child), strerror(-err));
    viola_set_advice(node, "no data, which its first child still has",
                     "put the cause right, then run: violactl apply");
    viola_jobs_wake(node);
    return err;
}

int move_bind(struct viola_node *node)
{
    struct move *move = viola_state(node);

    return viola_set_lien(node, move->destination, VIOLA_BOUND,
                          "is the destination of a move that is not complete");
}

int move_part_twins(struct viola_node *node)
{
    struct move *move = viola_state(node);
    struct viola_lock lock;

    if (!move->is_twinned)
        return 0;
    viola_lock(node, &lock, RECORDS_LOCK, 1, VIOLA_EXCLUSIVE);
    int err = move->is_twinned ? move_bind(node) : 0;
    if (!err && move->is_twinned)
        err = viola_set_lien(node, move->source, VIOLA_WATCHED, "");
    move->is_twinned &= err != 0;
    viola_unlock(node, &lock);
    return err;
}

/* A long zero goes in parts, each of which a slow disk can do in time. */
int move_deliver(const struct move *move, const struct viola_request *request)
{
    struct viola_request part = *request;
    int err = 0;

    for (; !err && part.op == VIOLA_ZERO && part.length > LONGEST_ZERO;
         part.offset += LONGEST_ZERO, part.length -= LONGEST_ZERO)
        err = move_deliver(move,
                           &(struct viola_request){part.op, part.flags, part.offset, LONGEST_ZERO});
    return err ? err : viola_submit_within(move->destination, &part, move->timeout);
}

struct legs {
    const struct move *move;
    const struct viola_request *request;
    int source_err, destination_err;
};

static int run_leg(void *context, size_t index)
{
    struct legs *legs = context;

    if (index == 0)
        legs->source_err = viola_submit(legs->move->source, legs->request);
    else
        legs->destination_err = move_deliver(legs->move, legs->request);
    return 0;
}

static struct legs flush_legs(struct viola_node *node, size_t count)
{
    static const struct viola_request flush = {.op = VIOLA_FLUSH};
    struct move *move = viola_state(node);
    struct legs legs = {move, &flush};

    viola_parallel(count, run_leg, &legs);
    if (legs.source_err)
        move_end(node, legs.source_err, "flush", move->source);
    if (legs.destination_err)
        move_end(node, legs.destination_err, "flush", move->destination);
    return legs;
}

int move_flush_both(struct viola_node *node)
{
    struct legs legs = flush_legs(node, 2);

    if (legs.source_err || legs.destination_err)
        move_part_twins(node);
    return legs.source_err ? legs.source_err : legs.destination_err;
}

int move_flush(struct viola_node *node, const struct viola_request *request)
{
    const struct move *move = viola_state(node);
    bool needs_both = move->phase != ENDED && (move->is_twinned || move->is_sealing);
    struct legs legs = flush_legs(node, needs_both ? 2 : 1);
    int err = move->phase == ENDED ? move_part_twins(node) : 0;

    return legs.source_err ? legs.source_err : err;
}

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
