/* move.c: what a move finds when it opens, and how it begins or resumes. */
#include <inttypes.h>
#include <string.h>

#include "move.h"

static void find_children(struct viola_node *node)
{
    struct move *move = viola_state(node);

    move->source = viola_child(node, 0);
    move->destination = viola_child(node, 1);
    move->size = viola_size(move->source);
}

static int check_children(struct viola_node *node)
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

/* Gives the lien on the source, or an error. */
static int check_source(struct viola_node *node)
{
    const struct move *move = viola_state(node);
    int lien = viola_get_lien(node, move->source);

    if (lien != VIOLA_BOUND)
        return lien;
    return viola_fail(node, ESTALE, "'%s' is stale: the config has been switched to '%s' since",
                      viola_child_name(move->source), viola_child_name(move->destination));
}

/* Begins the copy from nothing. Whatever the destination holds may be somebody's by now. */
static int claim(struct viola_node *node)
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

static int move_init(struct viola_node *node)
{
    const struct move *move = viola_state(node);

    find_children(node);
    int source_lien = check_source(node);
    int lien = source_lien < 0 ? source_lien : viola_get_lien(node, move->destination);
    if (lien < 0 || (lien != VIOLA_NO_LIEN && source_lien == VIOLA_WATCHED))
        return lien < 0 ? lien : 0;

    int err = check_children(node);
    return err ? err : claim(node);
}

static int await_init(struct viola_node *node)
{
    return viola_fail(node, -VIOLA_BLANK, "'violactl init' begins the move to '%s'",
                      viola_child_name(viola_child(node, 1)));
}

int move_resume(struct viola_node *node)
{
    struct move *move = viola_state(node);
    int obstacle = check_children(node);

    /* A write that was given up could land on its region's new copy. */
    if (!obstacle && viola_is_hung(move->destination))
        obstacle = viola_fail(node, EBUSY, "'%s' hangs", viola_child_name(move->destination));
    if (!obstacle && !move->is_claimed)
        obstacle = move->has_begun || viola_is_initializing(node) ? claim(node) : await_init(node);
    move->phase = obstacle ? ENDED : COPYING;
    move->failure = obstacle;
    if (obstacle) {
        viola_set_degraded(node, "the move has ended: %s", viola_reason(node));
        viola_set_advice(node, "no data, which its first child still has",
                         "put the destination right, then run: violactl apply");
    } else
        viola_set_healthy(node);
    regions_add(&move->pending, &move->marked);

    int err =
        obstacle || move->must_verify || regions_count(&move->pending) ? move_part_twins(node) : 0;
    if (err)
        move_end(node, err, "record the state of", move->destination);
    viola_jobs_wake(node);
    return err;
}

int move_disown(struct viola_node *node)
{
    struct move *move = viola_state(node);

    move->is_claimed = move->is_twinned = move->must_verify = false;

    int err = move_bind(node);
    return err ? err : viola_set_lien(node, move->source, VIOLA_NO_LIEN, "");
}

/* The note holds only if neither child has changed without this node. */
static int recover(struct viola_node *node, bool is_watched)
{
    struct move *move = viola_state(node);
    enum viola_change source = viola_check_child(node, 0), destination = viola_check_child(node, 1);
    bool may_be_ours = destination == VIOLA_UNCHANGED ||
                       (destination == VIOLA_MAYBE_CHANGED && !verify_finds_other_use(node));

    if (!is_watched || !may_be_ours)
        return move_disown(node);
    move->is_claimed = true;
    move->trusts_destination = destination == VIOLA_UNCHANGED;
    move->must_verify = source != VIOLA_UNCHANGED || destination != VIOLA_UNCHANGED;
    if (!move->must_verify)
        viola_watch(node);
    return map_load(node, true);
}

static int move_open(struct viola_node *node)
{
    struct move *move = viola_state(node);

    find_children(node);
    int source_lien = check_source(node);
    int lien = source_lien < 0 ? source_lien : viola_get_lien(node, move->destination);
    if (lien < 0)
        return lien;
    if (lien == VIOLA_NO_LIEN && check_children(node) == 0)
        return await_init(node);
    move->has_begun = lien != VIOLA_NO_LIEN && !viola_is_read_only(node);
    move->is_twinned = move->has_begun && lien == VIOLA_WATCHED;

    int err = viola_reserve(node, PIECE_BYTES);
    if (!err && move->has_begun)
        err = recover(node, source_lien == VIOLA_WATCHED);
    if (!err)
        err = viola_chore_start(node, "sweep", map_sweep);
    return err ? err : move_resume(node);
}

static int move_update(struct viola_node *node)
{
    struct move *move = viola_state(node);
    uint64_t size = viola_size(move->source), old_size = move->size;

    move->size = size;
    if (size > old_size && move->is_claimed)
        regions_set(&move->marked, stretch_of(move, old_size, size - old_size), true);
    return move->phase == ENDED || size > old_size ? move_resume(node) : 0;
}

/* Not before, so that an `apply` that is taken back leaves the destination blank. */
static void move_reshaped(struct viola_node *node)
{
    if (((const struct move *)viola_state(node))->phase == COPYING)
        copy_start(node);
}

static int move_look(struct viola_node *node, const struct viola_request *request)
{
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "move", .summary = "copies its first child to its second while it serves",
            .children = {2, 2}, .flags = VIOLA_TRANSPARENT | VIOLA_MAY_LACK_SECOND,
            .state_size = sizeof(struct move),
            .params = VIOLA_PARAMS(
                VIOLA_SIZE(struct move, bandwidth, "the most bytes that it copies in a second",
                           .flags = VIOLA_LIVE, .minimum = 64 * VIOLA_KIB),
                VIOLA_DURATION(struct move, timeout,
                               "after which a destination that hangs ends it, or 0 for never",
                               .fallback = "30s", .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(
                VIOLA_CHOICE(struct move, phase, "how far it is", .choices = PHASES),
                VIOLA_SIZE(struct move, copied, "bytes of data copied since it opened")),
            .init = move_init, .open = move_open, .update = move_update, .reshaped = move_reshaped,
            .close = map_close, .io = move_look, .write = move_change, .zero = move_change,
            .trim = move_change, .flush = move_flush);
