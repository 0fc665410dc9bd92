/* move.c: the config keys, and what a move finds when it opens. */
#include "move.h"

/* Finds the children and the source's lien. Returns the destination's lien, or an error. */
static int find_children(struct viola_node *node, int *source_lien)
{
    struct move *move = viola_state(node);

    move->source = viola_child(node, 0);
    move->destination = viola_child(node, 1);
    move->size = viola_size(move->source);
    *source_lien = viola_get_lien(node, move->source);
    if (*source_lien == VIOLA_BOUND)
        return viola_fail(node, ESTALE, "'%s' is stale: the config has been switched to '%s' since",
                          viola_child_name(move->source), viola_child_name(move->destination));
    return *source_lien < 0 ? *source_lien : viola_get_lien(node, move->destination);
}

static int move_init(struct viola_node *node)
{
    int source_lien, lien = find_children(node, &source_lien);

    if (lien < 0 || (lien != VIOLA_NO_LIEN && source_lien == VIOLA_WATCHED))
        return lien < 0 ? lien : 0;

    int err = move_check_children(node);
    return err ? err : move_claim(node);
}

/* The note is valid only if neither child has changed without this node. */
static int recover(struct viola_node *node, bool is_watched)
{
    struct move *move = viola_state(node);
    enum viola_change source = viola_check_child(node, 0), destination = viola_check_child(node, 1);
    bool may_be_ours = destination == VIOLA_UNCHANGED ||
                       (destination == VIOLA_MAYBE_CHANGED && !verify_finds_other_use(node));

    if (!is_watched || !may_be_ours)
        return move_unclaim(node);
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
    int source_lien, lien = find_children(node, &source_lien);

    if (lien < 0)
        return lien;
    if (lien == VIOLA_NO_LIEN && move_check_children(node) == 0)
        return move_await_init(node);
    move->has_begun = lien != VIOLA_NO_LIEN && !viola_is_read_only(node);
    move->is_twinned = move->has_begun && lien == VIOLA_WATCHED;

    int err = viola_reserve(node, PIECE_BYTES);
    if (!err && move->has_begun)
        err = recover(node, source_lien == VIOLA_WATCHED);
    if (!err)
        err = viola_chore_start(node, "sweep", unmark_run);
    return err ? err : move_resume(node);
}

static int move_update(struct viola_node *node)
{
    struct move *move = viola_state(node);
    uint64_t size = viola_size(move->source), old_size = move->size;

    move->size = size;
    if (size > old_size && move->is_claimed)
        regions_set(&move->marked, regions_of(move, old_size, size - old_size), true);
    return move->phase == ENDED || size > old_size ? move_resume(node) : 0;
}

/* The copy starts only now, so that an `apply` that is undone leaves the destination blank. */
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
