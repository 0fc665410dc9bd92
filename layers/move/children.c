/* children.c: I/O to both children, their liens, and ending the move when a child fails. */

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
                     "fix the cause, then run: violactl apply");
    viola_jobs_wake(node);
    return err;
}

int move_bind(struct viola_node *node)
{
    struct move *move = viola_state(node);

    return viola_set_lien(node, move->destination, VIOLA_BOUND,
                          "is the destination of a move that is not complete");
}

int move_end_twins(struct viola_node *node)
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

/* A long zero request is split, so that a slow disk can finish each part within the timeout. */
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

int run_leg(void *context, size_t index)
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
        move_end_twins(node);
    return legs.source_err ? legs.source_err : legs.destination_err;
}

int move_flush(struct viola_node *node, const struct viola_request *request)
{
    const struct move *move = viola_state(node);
    bool needs_both = move->phase != ENDED && (move->is_twinned || move->is_sealing);
    struct legs legs = flush_legs(node, needs_both ? 2 : 1);
    int err = move->phase == ENDED ? move_end_twins(node) : 0;

    return legs.source_err ? legs.source_err : err;
}
