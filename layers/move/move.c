/* move.c: what a move finds when it opens, and how it begins or resumes. */
#include <inttypes.h>
#include <string.h>

#include "move.h"

#define SAMPLE_COUNT 8
#define SAMPLE_BYTES 4096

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

static int move_init(struct viola_node *node)
{
    const struct move *move = viola_state(node);

    find_children(node);
    int lien = check_source(node);
    if (lien >= 0)
        lien = viola_get_lien(node, move->destination);
    if (lien != VIOLA_NO_LIEN)
        return lien < 0 ? lien : 0;

    int err = check_children(node);
    if (!err)
        err = viola_check_blank(node, move->destination, false);
    if (!err)
        err = map_load(node, false);
    return err ? err : move_bind(node);
}

/* The liens know nothing of other programs, or of a RAM disk that has been lost. */
static bool samples_agree(struct viola_node *node)
{
    const struct move *move = viola_state(node);
    char *data = viola_buffer_get(node, 2 * SAMPLE_BYTES);
    size_t count = stretch_of(move, 0, move->size).end;
    bool agree = true;

    for (size_t i = 0; agree && count && i < SAMPLE_COUNT; i++) {
        size_t region = i * count / SAMPLE_COUNT;
        uint64_t offset = region * move->region_bytes;
        uint64_t length = viola_min(move->size - offset, SAMPLE_BYTES);

        agree = regions_have(&move->pending, region) ||
                viola_read(move->source, data, length, offset) < 0 ||
                viola_read(move->destination, data + length, length, offset) < 0 ||
                memcmp(data, data + length, length) == 0;
    }
    viola_buffer_put(data);
    return agree;
}

/* Goes over whatever is marked, unless the move cannot go on. */
static int resume(struct viola_node *node)
{
    struct move *move = viola_state(node);
    int obstacle = check_children(node);

    if (!obstacle && !move->is_claimed)
        obstacle = viola_fail(node, EINVAL, "it never began; take it out, and add it by 'init'");
    move->phase = obstacle ? ENDED : COPYING;
    move->failure = obstacle;
    if (obstacle)
        viola_set_degraded(node, "the move has ended: %s", viola_reason(node));
    else
        viola_set_healthy(node);
    regions_add(&move->pending, &move->marked);

    int err = obstacle || regions_count(&move->pending) ? move_part_twins(node) : 0;
    if (err)
        move_end(node, err, "record the state of", move->destination);
    copy_start(node);
    viola_jobs_wake(node);
    return err;
}

static int recover(struct viola_node *node, bool is_watched)
{
    struct move *move = viola_state(node);
    int err = is_watched || !move->is_twinned ? 0 : move_bind(node);

    move->is_twinned &= is_watched;
    if (!err)
        err = viola_reserve(node, PIECE_BYTES);
    if (!err)
        err = map_load(node, is_watched);
    if (!err && !samples_agree(node)) {
        viola_log(node, "a child has changed without this node, so the copy starts again");
        err = map_load(node, false);
    }
    if (!err && !is_watched)
        err = viola_set_lien(node, move->source, VIOLA_WATCHED, "");
    return err ? err : viola_chore_start(node, "sweep", map_sweep);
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
        return viola_fail(node, -VIOLA_BLANK, "'violactl init' begins the move to '%s'",
                          viola_child_name(move->destination));
    move->is_claimed = lien != VIOLA_NO_LIEN && !viola_is_read_only(node);
    move->is_twinned = move->is_claimed && lien == VIOLA_WATCHED;

    int err = move->is_claimed ? recover(node, source_lien == VIOLA_WATCHED) : 0;
    return err ? err : resume(node);
}

static int move_update(struct viola_node *node)
{
    struct move *move = viola_state(node);
    uint64_t size = viola_size(move->source), old_size = move->size;

    move->size = size;
    if (size > old_size && move->is_claimed)
        regions_set(&move->marked, stretch_of(move, old_size, size - old_size), true);
    return move->phase == ENDED || size > old_size ? resume(node) : 0;
}

static int move_look(struct viola_node *node, const struct viola_request *request)
{
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "move", .summary = "copies its first child to its second while it serves",
            .children = {2, 2}, .flags = VIOLA_TRANSPARENT | VIOLA_MAY_LACK_SECOND,
            .state_size = sizeof(struct move),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct move, bandwidth,
                                              "the most bytes that it copies in a second",
                                              .flags = VIOLA_LIVE, .minimum = 64 * VIOLA_KIB)),
            .status = VIOLA_PARAMS(
                VIOLA_CHOICE(struct move, phase, "how far it is", .choices = PHASES),
                VIOLA_SIZE(struct move, copied, "bytes of data copied since it opened")),
            .init = move_init, .open = move_open, .update = move_update, .close = map_close,
            .io = move_look, .write = move_change, .zero = move_change, .trim = move_change,
            .flush = move_flush);
