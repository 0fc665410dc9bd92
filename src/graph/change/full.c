/*
 * full.c: serves reads above a full sink, and notices when the sink has room again.
 *
 * A store that cannot make the writes of its recovery is opened through an overlay; see overlay.h.
 */
#include "graph/change/node_life.h"
#include "graph/core/identity.h"
#include "graph/fault/health.h"
#include "graph/io/overlay.h"
#include "graph/io/request.h"
#include "runtime/host.h"

/* Overwrites go on working on a full sink, so one good write proves nothing. */
#define QUIET_TIME (2 * VIOLA_SECOND)
#define LEAST_ROOM MIB
#define LONGEST_PROBE MIB

/* The file system under an image can report its room. Any other sink must have taken a write. */
static bool sink_has_room(const struct viola_node *sink)
{
    const char *path = sink->spec->backing_path;
    uint64_t room;

    if (viola_now() < sink->health.shortage.seen_at + QUIET_TIME)
        return false;
    if (path && host->room_for_image && host->room_for_image(path, &room))
        return room >= LEAST_ROOM;
    return sink->io.counters.writes > sink->health.shortage.writes;
}

/* Rewrites the refused range with its own bytes. That is safe, since the parent is not writing. */
static bool child_is_still_full(struct viola_node *child)
{
    struct span range = child->health.shortage.range;
    AUTO_FREE void *data = aligned_alloc(PAGE_BYTES, LONGEST_PROBE);
    struct viola_request request = {VIOLA_READ, 0, range.start,
                                    min_u64(range.end - range.start, LONGEST_PROBE), data};
    int err = request.data ? node_submit(child, &request) : -ENOSPC;

    request.op = VIOLA_WRITE;
    if (!err)
        err = node_submit(child, &request);
    if (!err)
        err = node_flush(child);
    return err == -ENOSPC;
}

bool full_has_ended(struct viola_node *node)
{
    if (node_is_sink(node) && full_problem(node) && !node_is_hung(node) && sink_has_room(node))
        node->health.shortage = (struct shortage){0};
    for (size_t i = 0; node->overlay && i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && child_is_still_full(node->children[i].node))
            return false;
    return node->overlay;
}

/* Whether a parent is open without the node, as an array that has left a full member out. */
static bool is_done_without(const struct viola_node *node)
{
    list_for_each (struct viola_node, top, &node->graph->nodes)
        if (node_is_open(top) && node_reaches(top, node))
            return true;
    return false;
}

static bool may_open_for_reading(const struct viola_node *node)
{
    bool has_full_child = false;

    for (size_t i = 0; i < node->child_count; i++)
        has_full_child |= node->children[i].node->health.shortage.range.end != 0;
    /* A restart that lacks room in run-dir is refused, so that clients can go on writing. */
    return node->spec->has_store && !node->spec->is_read_only && !is_done_without(node) &&
           (has_full_child || !node->graph->is_on_trial);
}

static int open_through_overlay(struct viola_node *node)
{
    overlay_create(node);

    int err = node_open(node);
    if (err)
        overlay_destroy(node);
    else
        node->overlay->is_sealed = true;
    return err;
}

static bool lies_on_any(const struct viola_node *node, struct viola_node **opened, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (node_reaches(node, opened[i]))
            return true;
    return false;
}

bool full_open_for_reading(struct graph *graph)
{
    AUTO_FREE struct viola_node **opened = NULL;
    size_t count = 0;

    list_for_each (struct viola_node, node, &graph->nodes) {
        if (node_is_open(node) || node_is_deferred(node))
            continue;

        int err = lies_on_any(node, opened, count) ? node_open(node) : node->life.open_error;
        if (err == -ENOSPC && may_open_for_reading(node))
            err = open_through_overlay(node);
        if (err || !node_is_open(node))
            continue;
        node_identify(node);
        *APPEND(opened, count) = node;
    }
    return count;
}
