/*
 * request.c: a request's way into a node: checks, FUA, flush merging and counting.
 *
 * From here the request goes through align.c, if the layer needs that, to dispatch.c.
 */
#include "graph/io/request.h"

#include "graph/core/store_hooks.h"
#include "graph/fault/health.h"
#include "graph/fault/loss.h"
#include "graph/io/overlay.h"
#include "graph/lien/lien.h"

static void count_error(struct viola_node *node, const struct viola_request *request, int err)
{
    if (is_refused_fast_zero(request, err))
        return;
    node->io.counters.errors++;
    /* Only the sink logs the error, since each layer above would repeat it. */
    if (!node->child_count && log_limit_allows(&node->io.error_log, viola_now()))
        log_about(LEVEL_ERROR, node->name, "%s of %llu bytes at %llu failed: %s",
                  op_name(request->op), (unsigned long long)request->length,
                  (unsigned long long)request->offset, strerror(-err));
}

/* The kernel reports a failed writeback only once, and the next flush would succeed without the
 * data. So the sink remembers the failure. Layers above need not: their next flush reaches the
 * sink. */
static void remember_lost_writes(struct viola_node *node, int err)
{
    if (node->health.is_written_off)
        node_schedule_reopen(node, REOPEN_LOST_WRITES);
    if (node->health.is_written_off || node->io.flush_error)
        return;
    node->io.flush_error = err;
    graph_health_changed(node->graph);
    node_lose_unflushed(node);
    *APPEND(node->graph->failed_identities, node->graph->failed_count) = node->id.identity;

    struct error error;
    if (node_void_tails_above(node, &error) < 0)
        log_about(LEVEL_ERROR, node->name, "%s", error.text);
    if (node->graph->on_lost_writes)
        node->graph->on_lost_writes();
}

int node_flush(struct viola_node *node)
{
    const struct viola_request request = {.op = VIOLA_FLUSH};

    if (node->overlay)
        return node->overlay->has_unflushed_writes ? -ENOSPC : 0;
    /* A link's volume can also be written past the link, through a wildcard export. */
    node->io.last_write += node->volume.target != NULL;

    uint64_t needed = node->io.last_write;
    while (node->io.is_flushing && node->io.last_flushed_write < needed)
        wait_on(&node->io.flush_ended);
    if (node->io.flush_error || node->io.last_flushed_write >= needed || node->spec->is_read_only)
        return node->io.flush_error;

    uint64_t covered = node->io.last_write;
    node->io.is_flushing = true;
    node->io.counters.flushes++;
    int err = node_dispatch(node, &request);
    if (err && !node->child_count && !(err == VIOLA_GONE && (node->layer->flags & VIOLA_REMOTE)))
        remember_lost_writes(node, err);
    node->io.is_flushing = false;
    wake_all(&node->io.flush_ended);
    if (!err) {
        node->io.last_flushed_write = covered;
        return 0;
    }
    count_error(node, &request, err);
    return err;
}

/* A disk that fails a request may be losing its cache, so flush it now: the process may die before
 * a flush is due. A disk that is gone is not flushed, since it may hang again. */
static void doubt_cache(struct viola_node *node, int fault)
{
    if (node->child_count || node_is_remote(node) || node->spec->is_read_only ||
        node->io.last_write == node->io.last_flushed_write)
        return;
    if (fault == VIOLA_GONE)
        remember_lost_writes(node, fault);
    else
        node_flush(node);
}

/* A disk that has been pulled answers writes with ENOSPC, and so does a server in front of it.
 * Unlike a full disk, it also fails a read of its last block. */
static bool has_lost_its_end(struct viola_node *sink)
{
    static _Alignas(PAGE_BYTES) char discarded[64 * KIB];
    uint64_t offset = align_down(sink->size - 1, sink->alignment);
    int err = node_dispatch(
        sink, &(struct viola_request){VIOLA_READ, 0, offset, sink->size - offset, discarded});

    return err && err != VIOLA_CORRUPT;
}

static int run(struct viola_node *node, const struct viola_request *request, bool needs_flush)
{
    uint64_t faults = node->io.fault_count;
    int err = node->alignment > 1 ? node_align(node, request) : node_dispatch(node, request);

    if (err == -ENOSPC && node_is_sink(node) && has_lost_its_end(node))
        err = VIOLA_GONE;
    if (err == -ENOSPC && op_changes_data(request->op))
        full_record(node, request);
    /* Overwritten blocks are no longer unverified. A failure here only leaves them listed. */
    if (node->unverified.blocks && node->store && !err && op_changes_data(request->op))
        store_hooks->unverified(node, request);
    node->io.last_write += needs_flush || (err && op_changes_data(request->op));
    if (err)
        count_error(node, request, err);
    /* A file system turns read-only after an error, which may have cost it recent writes. */
    if (is_device_fault(err) || err == -EROFS) {
        node->io.fault_count++;
        node->io.last_fault = err;
    }
    /* The fault may also be another request's, which came before this write was counted. */
    if (node->io.fault_count != faults)
        doubt_cache(node, node->io.last_fault);
    return err;
}

static uint32_t unhandled_flags(const struct viola_layer *layer, uint32_t op)
{
    bool takes_no_hole = op != VIOLA_WRITE || layer->space || (layer->flags & VIOLA_WRITES_THROUGH);

    return (layer->flags & VIOLA_HANDLES_FUA ? 0 : VIOLA_FUA) | (takes_no_hole ? 0 : VIOLA_NO_HOLE);
}

static int change_data(struct viola_node *node, const struct viola_request *request)
{
    bool is_durable = request->flags & VIOLA_FUA;

    if (node->spec->is_read_only)
        return -EROFS;
    if (node_or_owner(node)->overlay) {
        full_record(node, request);
        return -ENOSPC;
    }
    if (node->liens.has_lapsed && liens_drop_lapsed(node) < 0)
        return -EIO;
    counters_add(&node->io.counters, request);

    uint32_t unhandled = request->flags & unhandled_flags(node->layer, request->op);
    if (unhandled) {
        struct viola_request plain = *request;

        plain.flags &= ~unhandled;
        int err = run(node, &plain, !(plain.flags & VIOLA_FUA));
        return err || !(unhandled & VIOLA_FUA) ? err : node_flush(node);
    }
    return run(node, request, !is_durable);
}

static int node_enter(struct viola_node *node, const struct viola_request *request)
{
    if (request->op == VIOLA_FLUSH)
        return node_flush(node);
    if (request->op > VIOLA_EXTENTS || request->offset > node->size ||
        request->length > node->size - request->offset)
        return -EINVAL;
    if (!request->length)
        return 0;
    if (op_changes_data(request->op))
        return change_data(node, request);
    if (request->flags & (REQUEST_FINDS_UNVERIFIED | REQUEST_UNLISTS_UNVERIFIED))
        return store_hooks->unverified(node, request);
    counters_add(&node->io.counters, request);
    return run(node, request, false);
}

static int enter_volume(struct viola_node *node, const struct viola_request *request)
{
    struct viola_node *owner = node->volume.owner;

    if (node_is_broken(owner))
        return -EIO;
    counters_add(&owner->io.counters, request);
    node->volume.in_flight++;
    int err = node_enter(node, request);
    owner->io.counters.errors += err && !is_refused_fast_zero(request, err);
    owner->io.last_write += op_changes_data(request->op);
    if (--node->volume.in_flight == 0)
        wake_all(&node->volume.drained);
    return err;
}

int node_submit(struct viola_node *node, const struct viola_request *request)
{
    if (!node_is_open(node))
        return VIOLA_GONE;
    if (node_fails_requests(node))
        return -EIO;

    struct viola_node *owner = node->volume.owner;
    uint64_t start = start_timing(node);

    node->io.statistics.in_flight++;
    if (owner)
        owner->io.statistics.in_flight++;

    int err = owner ? enter_volume(node, request) : node_enter(node, request);
    uint64_t time = start ? viola_now() - start : 0;
    for (struct viola_node *each = node; each; each = each->volume.owner) {
        each->io.statistics.in_flight--;
        if (start)
            statistics_add(&each->io.statistics, request->op, time);
    }
    return err;
}

int edge_submit(struct viola_child *edge, const struct viola_request *request)
{
    if (edge->is_read_only && op_changes_data(request->op))
        return -EROFS;
    edge_enter(edge);
    int err = edge->overlay ? overlay_submit(edge, request) : node_submit(edge->node, request);
    edge_leave(edge);
    return err;
}
