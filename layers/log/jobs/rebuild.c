/* rebuild.c: writing the fragments that a member lacks, in the segments that are in use. */

#include "../core/space.h"
#include "jobs.h"

#define STEP_BYTES (8 * VIOLA_MIB) /* of the member */
#define PARALLEL_SEGMENTS 4

struct rebuild {
    struct log *log;
    const struct viola_sweep *sweep;
    uint32_t next, end; /* the segments that are left of this step */
};

static int rebuild_fragment(struct image *image, void *context)
{
    const struct rebuild *rebuild = context;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = rebuild->log;
    uint64_t offset = stripe->position * BLOCK_BYTES, length = (stripe->rows + 1) * BLOCK_BYTES;
    int result = viola_is_stale(log->node, rebuild->sweep->slot, offset, length);
    unsigned role = rebuild->sweep->member.role;

    if (result <= 0)
        return result;
    if (stripe_column_of(log, stripe, role) < 0)
        return 0;
    /* If the members disagree, a copy of either version would create a false majority. */
    if (!image_load_whole(image))
        return 0;

    /* The majority may have another header than the one that was found first. */
    int column = stripe_column_of(log, stripe, role);
    if (column < 0)
        return 0;
    length = (stripe->rows + 1) * BLOCK_BYTES;
    image_repair(image);
    /* A lost block is written as zeroes, so it fails its CRC on this member too. Before that, give
     * reads that failed a second chance. */
    if (image->lost[column] && image_is_unreadable(image))
        image_load(image, 0, stripe->rows + 1, true);
    viola_for_each_bit (row, image->lost[column])
        memset(image_cell(image, (unsigned)column, (uint32_t)row), 0, BLOCK_BYTES);
    if (image->lost[column])
        viola_log(log->node, "%u blocks of '%s' cannot be rebuilt",
                  viola_count_bits(image->lost[column]), rebuild->sweep->member.name);
    result = viola_write(viola_member(log->node, rebuild->sweep->slot),
                         image_cell(image, (unsigned)column, 0), length, offset, 0);
    log->rebuilt += result ? 0 : length;
    return result;
}

static int rebuild_segments(void *context, size_t unused)
{
    struct rebuild *rebuild = context;
    struct log *log = rebuild->log;
    int err = 0;

    while (!err && rebuild->next < rebuild->end) {
        uint32_t index = rebuild->next++;
        const struct segment *segment = &log->space.segments[index];

        if (!segment_is_in_use(segment) ||
            !(shape_roles(segment->shape) & viola_bit(rebuild->sweep->member.role)))
            continue;

        void *memory = viola_buffer_get(log->node, log->image_bytes);
        err = segment_walk(log, index, memory, rebuild_fragment, rebuild);
        viola_buffer_put(memory);
        err = err == VIOLA_CORRUPT ? 0 : err;
    }
    return err;
}

/* Stripes begun before the member came in are not on it. Wait until the tables list them, so that
 * the rebuild finds them. */
static int await_earlier_stripes(struct viola_sweep *sweep)
{
    struct log *log = viola_state(sweep->node);
    struct viola_lock lock;

    viola_lock(log->node, &lock, LOCK_COLD_STRIPE, 1, VIOLA_SHARED);
    viola_unlock(log->node, &lock);
    return log_replay_all(log);
}

static int rebuild_step(struct viola_sweep *sweep)
{
    uint64_t end = viola_min(sweep->end, sweep->offset + STEP_BYTES);
    struct rebuild rebuild = {viola_state(sweep->node), sweep,
                              (uint32_t)(sweep->offset / sweep->unit),
                              (uint32_t)viola_divide_up(end, sweep->unit)};

    sweep->offset = rebuild.end * sweep->unit;
    return viola_parallel(PARALLEL_SEGMENTS, rebuild_segments, &rebuild);
}

int rebuild_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    struct viola_sweep sweep = segment_sweep(log, job);

    sweep.begin = await_earlier_stripes;
    sweep.step = rebuild_step;
    return viola_rebuild(&sweep, &log->members.rebuilding);
}
