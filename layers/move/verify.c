/*
 * verify.c: compares the copied regions, when either child may have changed without this node.
 *
 * Nothing is written to the destination meanwhile, since another program may be using it. A
 * client's write makes its region pending instead.
 */

#include "move.h"

#define COMPARED_BYTES (PIECE_BYTES / 2)

/* Shortens `length` to the zeroes at the offset, if there are any. */
static bool has_zeroes(struct viola_child *child, uint64_t offset, uint64_t *length)
{
    uint64_t found = *length;
    uint32_t flags;

    if (viola_first_extent(child, offset, &found, &flags) < 0 || !(flags & VIOLA_EXTENT_ZERO))
        return false;
    *length = found;
    return true;
}

/* Compares the start of a range, and shortens `length` to that part. Returns 1 if the children
 * differ. */
static int compare(struct viola_node *node, uint64_t offset, uint64_t *length)
{
    const struct move *move = viola_state(node);

    if (has_zeroes(move->source, offset, length) && has_zeroes(move->destination, offset, length))
        return 0;
    *length = viola_min(*length, COMPARED_BYTES);

    char *data = viola_buffer_get(node, PIECE_BYTES), *copy = data + COMPARED_BYTES;
    int result = viola_read(move->source, data, *length, offset);

    if (result)
        move_end(node, result, "read", move->source);
    else if ((result = move_deliver(move,
                                    &(struct viola_request){VIOLA_READ, 0, offset, *length, copy})))
        move_end(node, result, "read", move->destination);
    else
        result = memcmp(data, copy, *length) != 0;
    viola_buffer_put(data);
    return result;
}

/* Other programs put a signature at the start of a disk, which verify_run() skips if it is
 * pending. */
bool verify_finds_other_use(struct viola_node *node)
{
    const struct move *move = viola_state(node);
    uint64_t length = viola_min(move->size, COMPARED_BYTES);
    char *data = viola_buffer_get(node, PIECE_BYTES), *copy = data + COMPARED_BYTES;
    bool differs =
        viola_size(move->destination) >= length && viola_read(move->source, data, length, 0) == 0 &&
        move_deliver(move, &(struct viola_request){VIOLA_READ, 0, 0, length, copy}) == 0 &&
        memcmp(data, copy, length) != 0;

    viola_buffer_put(data);
    return differs && viola_check_blank(node, move->destination, true) == -EEXIST;
}

static void start_again(struct viola_node *node)
{
    struct move *move = viola_state(node);
    int err;

    viola_log(node, "'%s' differs from '%s' where it had been copied, so the copy starts again",
              viola_child_name(move->destination), viola_child_name(move->source));
    if (move->trusts_destination)
        err = map_load(node, false);
    else if (!(err = move_unclaim(node)))
        move_resume(node);
    if (err)
        move_end(node, err, "record the state of", move->destination);
}

/* A write makes its region pending before it begins, so a comparison needs no lock. */
bool verify_run(struct viola_node *node, struct viola_job *job)
{
    struct move *move = viola_state(node);

    for (uint64_t offset = 0, length; move->must_verify && offset < move->size; offset += length) {
        size_t region = regions_of(move, offset, 1).first;
        uint64_t end = region == REGION_COUNT - 1 ? move->size : (region + 1) * move->region_bytes;

        length = viola_min(end, move->size) - offset;
        if (regions_have(&move->pending, region))
            continue;
        if (compare(node, offset, &length) > 0 && !regions_have(&move->pending, region))
            start_again(node);
        if (move->phase != COPYING || !viola_job_progress(job, offset, move->size))
            return false;
    }
    if (move->must_verify)
        viola_watch(node);
    move->must_verify = false;
    return true;
}
