/*
 * copy.c: the job that copies the pending regions, and then declares the children twins.
 *
 * A region stops being pending before any of it is read, so writes to it are mirrored from then on.
 * A range lock keeps those writes out of the piece that is being copied.
 */
#include "move.h"

#define PIECES_AT_ONCE 4
#define STEP_TIME (25 * VIOLA_MILLISECOND)
#define PLANNER_LOCK (RECORDS_LOCK + 1)

struct copier {
    struct viola_node *node;
    struct move *move;
    size_t region;
    uint64_t offset, end; /* what is left of the region */
    uint64_t data_end;    /* the source has no hole before this */
    uint64_t step_ends_at, step_bytes, step_allowance;
};

struct piece {
    uint64_t offset, length;
    bool is_hole;
};

static bool begin_next_region(struct copier *copier)
{
    struct move *move = copier->move;

    for (size_t i = 0; i < REGION_COUNT; i++) {
        size_t region = (copier->region + i) % REGION_COUNT;

        if (!regions_have(&move->pending, region))
            continue;
        regions_set(&move->pending, (struct region_range){region, region + 1}, false);
        regions_set(&move->copying, (struct region_range){region, region + 1}, true);
        copier->region = region;
        copier->offset = viola_min(region * move->region_bytes, move->size);
        copier->end = region == REGION_COUNT - 1
                          ? move->size
                          : viola_min(copier->offset + move->region_bytes, move->size);
        return true;
    }
    return false;
}

/* Finding the end of a run of data can be slow, so the look-ahead is limited. */
static bool plan_piece(struct copier *copier, struct piece *piece)
{
    const struct move *move = copier->move;
    uint32_t flags = 0;

    if (move->phase == ENDED || copier->step_bytes >= copier->step_allowance ||
        viola_now() >= copier->step_ends_at)
        return false;
    while (copier->offset == copier->end)
        if (!begin_next_region(copier))
            return false;

    uint64_t length = viola_min(viola_max(copier->end - copier->offset, 64 * PIECE_BYTES),
                                move->size - copier->offset);
    if (copier->offset >= copier->data_end) {
        viola_first_extent(move->source, copier->offset, &length, &flags);
        copier->data_end = flags & VIOLA_EXTENT_ZERO ? 0 : copier->offset + length;
    }
    if (copier->data_end)
        length = viola_min(viola_min(copier->data_end - copier->offset, PIECE_BYTES),
                           copier->step_allowance);
    *piece = (struct piece){copier->offset, viola_min(length, copier->end - copier->offset),
                            !copier->data_end};
    copier->offset += piece->length;
    copier->step_bytes += piece->is_hole ? 0 : piece->length;
    return true;
}

/* Holes must be zeroed, since only the two ends of a blank destination are known to be zeroes. */
static int zero(struct viola_node *node, uint64_t offset, uint64_t length)
{
    const struct move *move = viola_state(node);
    uint64_t known = length;
    uint32_t flags;

    if (viola_first_extent(move->destination, offset, &known, &flags) == 0 && known == length &&
        (flags & VIOLA_EXTENT_ZERO))
        return 0;

    int err = move_deliver(move, &(struct viola_request){VIOLA_ZERO, 0, offset, length});
    return err ? move_end(node, err, "write", move->destination) : 0;
}

static int copy_data(struct viola_node *node, uint64_t offset, uint64_t length)
{
    struct move *move = viola_state(node);
    char *data = viola_buffer_get(node, length);
    int err = viola_read(move->source, data, length, offset);

    if (err)
        move_end(node, err, "read", move->source);
    else if (viola_is_zero(data, length))
        err = zero(node, offset, length);
    else if ((err = move_deliver(move,
                                 &(struct viola_request){VIOLA_WRITE, 0, offset, length, data})))
        move_end(node, err, "write", move->destination);
    viola_buffer_put(data);
    move->copied += err ? 0 : length;
    return err;
}

/* A hole may have been written since it was planned. */
static int copy_piece(struct viola_node *node, struct piece piece)
{
    const struct move *move = viola_state(node);
    struct viola_lock lock;
    int err = 0;

    viola_lock(node, &lock, piece.offset, piece.length, VIOLA_SHARED);
    for (uint64_t at = piece.offset, length; !err && at < piece.offset + piece.length;
         at += length) {
        uint32_t flags = 0;

        length = piece.offset + piece.length - at;
        if (piece.is_hole)
            viola_first_extent(move->source, at, &length, &flags);
        length = flags & VIOLA_EXTENT_ZERO ? length : viola_min(length, PIECE_BYTES);
        err = (flags & VIOLA_EXTENT_ZERO ? zero : copy_data)(node, at, length);
    }
    viola_unlock(node, &lock);
    return err;
}

static int copy_pieces(void *context, size_t unused)
{
    struct copier *copier = context;

    for (int err = 0;;) {
        struct viola_lock lock;
        struct piece piece;

        viola_lock(copier->node, &lock, PLANNER_LOCK, 1, VIOLA_EXCLUSIVE);
        bool has_piece = plan_piece(copier, &piece);
        viola_unlock(copier->node, &lock);
        if (!has_piece || (err = copy_piece(copier->node, piece)))
            return err;
    }
}

/* Copies for a moment. Returns the time at which `bandwidth` allows the next step. */
static uint64_t step(struct copier *copier)
{
    struct move *move = copier->move;
    uint64_t began_at = viola_now(), bandwidth = move->bandwidth;

    copier->step_ends_at = began_at + STEP_TIME;
    copier->step_bytes = copier->data_end = 0;
    copier->step_allowance = bandwidth ? viola_round_up(bandwidth / 20, 4096) : UINT64_MAX;
    if (viola_parallel(PIECES_AT_ONCE, copy_pieces, copier) < 0) {
        regions_add(&move->pending, &move->copying);
        copier->offset = copier->end;
    }
    move->copying = (struct regions){0};
    regions_set(&move->copying, (struct region_range){copier->region, copier->region + 1},
                copier->offset < copier->end);
    return began_at +
           (bandwidth ? (uint64_t)((double)copier->step_bytes * VIOLA_SECOND / (double)bandwidth)
                      : 0);
}

static bool has_work(const struct move *move)
{
    return regions_count(&move->pending) || regions_count(&move->copying);
}

static int seal(struct viola_node *node)
{
    struct move *move = viola_state(node);
    struct viola_lock lock;

    move->is_sealing = true;
    int err = move_flush_both(node);
    viola_lock(node, &lock, RECORDS_LOCK, 1, VIOLA_EXCLUSIVE);
    if (!err && move->phase == COPYING && !has_work(move)) {
        move->is_twinned = true;
        err = viola_set_twins(node, "is stale: it was one side of a move, and the other has been "
                                    "served since");
        if (err)
            move_end(node, err, "record the state of", move->destination);
        else if (move->phase == COPYING && !has_work(move))
            move->phase = MIRRORING;
    }
    viola_unlock(node, &lock);
    move->is_sealing = false;
    return err;
}

static uint64_t bytes_done(const struct copier *copier)
{
    const struct move *move = copier->move;
    uint64_t left =
        regions_count(&move->pending) * move->region_bytes + copier->end - copier->offset;

    return move->size - viola_min(left, move->size);
}

static int copy_run(struct viola_node *node, struct viola_job *job)
{
    struct move *move = viola_state(node);
    struct copier copier = {node, move};
    bool goes_on =
        verify_run(node, job) && viola_job_progress(job, bytes_done(&copier), move->size);

    while (goes_on && move->phase == COPYING) {
        if (!has_work(move)) {
            seal(node);
            continue;
        }

        uint64_t resumes_at = step(&copier);
        goes_on = viola_job_progress(job, bytes_done(&copier), move->size);
        for (uint64_t now; goes_on && move->phase == COPYING && (now = viola_now()) < resumes_at;)
            goes_on = viola_job_sleep(job, resumes_at - now);
    }
    regions_add(&move->pending, &move->copying);
    move->copying = (struct regions){0};
    if (move->phase == MIRRORING)
        viola_log(node, "'%s' is a complete copy, and the config can be switched to it",
                  viola_child_name(move->destination));
    return move->phase == ENDED ? move->failure : 0;
}

void copy_start(struct viola_node *node)
{
    struct move *move = viola_state(node);

    if (move->phase == ENDED)
        return;
    move->phase = COPYING;
    viola_job_start(node, "move", copy_run);
}
