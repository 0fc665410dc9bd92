/* resume.c: claiming the destination, and deciding whether the move can go on. */
#include <inttypes.h>

#include "move.h"

int move_check_children(struct viola_node *node)
{
    const struct move *move = viola_state(node);

    if (viola_is_read_only(node))
        return viola_fail(node, EROFS, "both children must be writable");
    if (viola_size(move->destination) >= viola_size(move->source))
        return 0;
    if (!viola_size(move->destination))
        return viola_fail(node, ENODEV, "'%s' does not open", viola_child_name(move->destination));
    return viola_fail(node, ENOSPC,
                      "'%s' is too small: it has %" PRIu64 " bytes, and needs %" PRIu64,
                      viola_child_name(move->destination), viola_size(move->destination),
                      viola_size(move->source));
}

/* Begins the copy from the start. The destination must be blank, since it may hold other data by
 * now. */
int move_claim(struct viola_node *node)
{
    struct move *move = viola_state(node);
    int err = viola_check_blank(node, move->destination, false);

    if (!err)
        err = map_load(node, false);
    if (!err)
        err = move_bind(node);
    if (!err)
        err = viola_set_lien(node, move->source, VIOLA_WATCHED, "");
    if (!err)
        viola_watch(node);
    move->is_claimed = !err;
    return err;
}

int move_await_init(struct viola_node *node)
{
    return viola_fail(node, -VIOLA_BLANK, "'violactl init' begins the move to '%s'",
                      viola_child_name(viola_child(node, 1)));
}

int move_resume(struct viola_node *node)
{
    struct move *move = viola_state(node);
    int problem = move_check_children(node);

    /* A write that has timed out could still land over a newer copy of its region. */
    if (!problem && viola_is_hung(move->destination))
        problem = viola_fail(node, EBUSY, "'%s' hangs", viola_child_name(move->destination));
    if (!problem && !move->is_claimed)
        problem = move->has_begun || viola_is_initializing(node) ? move_claim(node)
                                                                 : move_await_init(node);
    move->phase = problem ? ENDED : COPYING;
    move->failure = problem;
    if (problem) {
        viola_set_degraded(node, "the move has ended: %s", viola_reason(node));
        viola_set_advice(node, "no data, which its first child still has",
                         "fix the destination, then run: violactl apply");
    } else
        viola_set_healthy(node);
    regions_add(&move->pending, &move->marked);

    int err =
        problem || move->must_verify || regions_count(&move->pending) ? move_end_twins(node) : 0;
    if (err)
        move_end(node, err, "record the state of", move->destination);
    viola_jobs_wake(node);
    return err;
}

int move_unclaim(struct viola_node *node)
{
    struct move *move = viola_state(node);

    move->is_claimed = move->is_twinned = move->must_verify = false;

    int err = move_bind(node);
    return err ? err : viola_set_lien(node, move->source, VIOLA_NO_LIEN, "");
}
