/*
 * defragment.c: moving the blocks that a volume shows in one MiB to consecutive places.
 *
 * Snapshots follow a block when it moves, so they share as much as before. A block stays where it
 * is if the move would scatter another volume, so clones never undo each other's order.
 */
#include "../io/io.h"
#include "held.h"
#include "jobs.h"
#include "move.h"

#define SPAN VIOLA_DEFRAGMENT_BLOCKS
#define SPARE_SHARE 32     /* the job stops before the free space falls to this part of the data */
#define UNTRIMMED_SHARE 16 /* the job trims once it has moved this part of the data */
#define SEARCHES 64        /* for a long free run; each looks at the next 256 MiB of a member */

/* The choice of blocks to move in one span of a family. */
struct plan {
    struct pool *pool;
    uint64_t family, first;
    size_t judged, seen; /* volumes, in the order of a walk over the family */
    uint64_t addresses[SPAN];
    bool stays[SPAN]; /* true for holes too */
    bool pays;
};

static int load_span(const struct plan *plan, const struct version *volume, uint64_t *addresses)
{
    for (uint64_t at = 0; at < SPAN; at += ROW_BLOCKS) {
        struct record record;
        int err = map_load(plan->pool, volume, (plan->first + at) / ROW_BLOCKS, &record);

        if (err)
            return err;
        for (uint64_t i = 0; i < ROW_BLOCKS; i++)
            addresses[at + i] = entry_address(record.entries[i]);
    }
    return 0;
}

static uint64_t count_moving(const struct plan *plan)
{
    uint64_t count = 0;

    for (uint64_t i = 0; i < SPAN; i++)
        count += !plan->stays[i];
    return count;
}

/* Neighbours that belong on different members are apart on purpose, and do not count. */
static int64_t requests_saved(const struct plan *plan)
{
    int64_t saved = 0;

    for (uint64_t i = 1, left_in_chunk; i < SPAN; i++) {
        bool is_joined = plan->addresses[i] == plan->addresses[i - 1] + 1;

        space_stripe(plan->pool, plan->family, plan->first + i - 1, &left_in_chunk);
        if (left_in_chunk > 1 && !(plan->stays[i - 1] && plan->stays[i]))
            saved += (!plan->stays[i - 1] && !plan->stays[i]) - is_joined;
    }
    return saved;
}

static int weigh(struct plan *plan)
{
    plan->pays = viola_defragmenting_pays(count_moving(plan), requests_saved(plan));
    return plan->pays ? GO_ON : STOP;
}

/* A volume that differs in only a few blocks is put in order by the same move. */
static int spare_relative(void *context, struct version *relative)
{
    struct plan *plan = context;
    uint64_t addresses[SPAN];
    int64_t differences = 0;

    if (!is_volume(relative))
        return GO_ON;

    int err = load_span(plan, relative, addresses);
    if (err)
        return err;
    for (uint64_t i = 0; i < SPAN; i++)
        differences += addresses[i] != plan->addresses[i];
    if (!viola_defragmenting_pays(count_moving(plan), 2 * differences))
        return GO_ON;
    for (uint64_t i = 0; i < SPAN; i++)
        plan->stays[i] |= addresses[i] == plan->addresses[i];
    return weigh(plan);
}

static int judge(void *context, struct version *volume)
{
    struct plan *plan = context;

    if (!is_volume(volume) || plan->seen++ < plan->judged)
        return GO_ON;
    plan->judged++;

    int err = load_span(plan, volume, plan->addresses);
    if (err)
        return err;
    for (uint64_t i = 0; i < SPAN; i++)
        plan->stays[i] = !plan->addresses[i];
    if (weigh(plan) == GO_ON)
        err = family_walk(volume, spare_relative, plan);
    return err ? err : plan->pays ? STOP : GO_ON;
}

static struct version *root_of(const struct pool *pool, uint64_t family)
{
    for (size_t i = 0; i < pool->all.count; i++)
        if (pool->all.items[i]->saved.family == family && !pool->all.items[i]->parent)
            return pool->all.items[i];
    return NULL;
}

/* Leaves `pays` false if none of the volumes that are not judged yet would gain. */
static int plan_next_volume(struct plan *plan)
{
    struct viola_lock lock;

    viola_lock(plan->pool->node, &lock, plan->family * FAMILY_BLOCKS + plan->first, SPAN,
               VIOLA_SHARED);
    plan->pays = false;
    plan->seen = 0;

    struct version *root = root_of(plan->pool, plan->family);
    int step = root ? judge(plan, root) : STOP;
    if (step == GO_ON)
        step = family_walk(root, judge, plan);
    viola_unlock(plan->pool->node, &lock);
    return step < 0 ? step : 0;
}

static bool is_one_run(const struct move_places *places)
{
    for (const struct viola_allocation *piece = places->pieces + 1;
         piece < places->pieces + places->count; piece++)
        if (piece->slot != piece[-1].slot || piece->offset != piece[-1].offset + piece[-1].length)
            return false;
    return true;
}

/* Moving to scattered places would gain nothing. */
static int allocate_run(struct pool *pool, uint64_t key, struct move *move,
                        struct move_places *places)
{
    for (int search = 0; search < SEARCHES; search++) {
        /* The allocator stops searching for a stream that has found no run, so start another. */
        if (search > 1 || !pool->defragment_stream)
            pool->defragment_stream = ++pool->last_stream;

        int err = move_allocate(pool, key, move, pool->defragment_stream, places);
        if (err || is_one_run(places))
            return err;
        move_release(pool, places);
    }
    return -ENOSPC;
}

static int move_to_run(struct pool *pool, uint64_t key, struct move *move)
{
    struct move_places places;
    int err = allocate_run(pool, key, move, &places);

    if (!err) {
        void *data = viola_buffer_get(pool->node, ROW_BLOCKS * BLOCK_BYTES);
        struct viola_request read = {VIOLA_READ, .length = ROW_BLOCKS * BLOCK_BYTES, .data = data};

        err = transfer_blocks(pool, &read, move->from);
        if (!err)
            err = move_carry_out(pool, key, move, &places, data);
        viola_buffer_put(data);
    }
    move_release(pool, &places);
    return err;
}

/* Clients have run since the plan was made, so only blocks that are still held may move. */
static int move_row(const struct plan *plan, struct held_blocks *held, uint64_t at)
{
    struct pool *pool = plan->pool;
    uint64_t key = plan->family * FAMILY_ROWS + (plan->first + at) / ROW_BLOCKS, count = 0;
    struct move_locks locks;
    struct move move = {0};
    int err = move_lock(pool, &locks, key);

    if (!err)
        err = held_load(pool, held, key);
    for (size_t i = 0; !err && i < held->count; i++) {
        const struct held_block *block = &held->blocks[i];

        if (plan->stays[at + block->index] || plan->addresses[at + block->index] != block->address)
            continue;
        move.from[block->index] = block->address;
        count++;
    }
    if (count && !(err = move_to_run(pool, key, &move)))
        pool->defragmented += count * BLOCK_BYTES;
    move_unlock(pool, &locks);
    return err;
}

static bool has_spare_room(const struct pool *pool)
{
    return space_available(pool) >= (int64_t)(SPAN + pool->used / BLOCK_BYTES / SPARE_SHARE);
}

static int trim_freed(struct viola_node *node)
{
    struct pool *pool = viola_state(node);
    int err = viola_trim_freed(node, viola_now() + VIOLA_SECOND);

    if (!err)
        pool->defragmented_at_trim = pool->defragmented;
    space_show(pool);
    return err == -ETIMEDOUT ? 0 : err;
}

/* A thin child counts the old blocks as used until they are trimmed. Moves are faster than
 * scattered trims, and would fill it. */
static int make_room(struct pool *pool)
{
    bool is_ahead = pool->is_thin &&
                    pool->defragmented - pool->defragmented_at_trim > pool->used / UNTRIMMED_SHARE;
    int err = is_ahead || !has_spare_room(pool) ? trim_freed(pool->node) : 0;

    return err ? err : has_spare_room(pool) ? 0 : -ENOSPC;
}

static int step(struct viola_node *node, struct viola_job *job, uint64_t *block, uint64_t end)
{
    struct pool *pool = viola_state(node);
    struct plan plan = {pool, *block / FAMILY_BLOCKS, *block % FAMILY_BLOCKS};
    uint64_t before = pool->defragmented;
    struct held_blocks held = {0};
    int err;

    *block += SPAN;
    while (!(err = plan_next_volume(&plan)) && plan.pays) {
        err = make_room(pool);
        for (uint64_t at = 0; !err && at < SPAN; at += ROW_BLOCKS)
            err = move_row(&plan, &held, at);
        if (err)
            break;
    }
    held_free(&held);
    return err ? err : pool->defragmented > before;
}

static int seek(struct viola_node *node, uint64_t *block)
{
    uint64_t key = *block / ROW_BLOCKS;
    int err = held_next_row(viola_state(node), &key);

    *block = err ? *block : key * ROW_BLOCKS;
    return err;
}

/* A thin child that takes trims, such as a logical disk, gets the space of the old blocks back. On
 * other children, moves could fill a sparse image or push data out of a cache. */
static bool has_thin_children(struct viola_node *node)
{
    struct viola_space space;

    for (size_t i = 0; i < viola_child_count(node); i++)
        if (!viola_child_space(viola_child(node, i), &space) || space.ignores_trims)
            return false;
    return true;
}

void defragment_configure(struct pool *pool)
{
    static const struct viola_defragmenter defragmenter = {seek, step, .finish = trim_freed};

    viola_set_defragmenter(
        pool->node, &defragmenter,
        pool->defragment == DEFRAGMENT_YES ||
            (pool->defragment == DEFRAGMENT_AUTO && has_thin_children(pool->node)));
}
