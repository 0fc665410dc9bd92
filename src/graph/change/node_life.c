/* node_life.c: the life of one node: create, init, open, update, leave and close. */
#include "graph/change/node_life.h"

#include "base/text.h"
#include "graph/core/identity.h"
#include "graph/core/ownership.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/health.h"
#include "graph/fault/loss.h"
#include "graph/io/overlay.h"
#include "graph/io/request.h"
#include "graph/lien/lien.h"
#include "graph/plugin/job.h"
#include "graph/volume/volume.h"
#include "runtime/host.h"

static void close_layer(struct viola_node *node)
{
    struct activity outer = activity_swap((struct activity){node->actor, "close"});

    if (node->layer->close)
        node->layer->close(node);
    activity_swap(outer);
}

struct viola_node *node_create(struct graph *graph, const char *name)
{
    struct viola_node *node = must_calloc(1, sizeof(*node));

    node->graph = graph;
    node->name = name;
    list_append(&graph->nodes, &node->link);
    return node;
}

void node_destroy(struct viola_node *node)
{
    list_remove(&node->graph->nodes, &node->link);
    viola_secret_free(node->secrets.kept);
    viola_secret_free(node->secrets.next);
    volumes_sweep(node);
    node_free_state(node);
    free(node->before.children);
    free(node->children);
    free(node);
}

void node_bind(struct viola_node *node, const struct node_spec *spec)
{
    node->spec = spec;
    node->layer = &spec->plugin->layer;
    node->actor = spec->plugin->path ? actor_intern(node->name, spec->plugin->path) : NULL;
    node->backing = spec->backing;
    node->id.ram_id = 0;
    node->child_count = spec->config->child_count;
    free(node->children);
    node->children = must_calloc(node->child_count, sizeof(*node->children));
    for (size_t i = 0; i < node->child_count; i++) {
        node->children[i].node = graph_find_node(node->graph, spec->config->children[i]->name);
        node->children[i].role = spec_role(spec, i);
        node->children[i].is_read_only = spec->is_read_only;
    }
    error_format(&node->reason, "it is being opened");
}

static void release_resources(struct viola_node *node)
{
    reserve_destroy(&node->io.layer_reserve);
    reserve_destroy(&node->io.bounce_reserve);
    reserve_destroy(&node->io.volume_reserve);
    node->claim = (struct span){0};
}

static int give_up(struct viola_node *node, int err)
{
    jobs_stop(node);
    volumes_close(node);
    if (node->store)
        store_hooks->close(node, false);
    text_replace(&node->health.last_reason, node->reason.text);
    node_mark_closed(node, err);
    release_resources(node);
    return err;
}

/* Whether the node can try to open while this child is closed. */
static bool may_open_without(const struct viola_node *node, enum edge_role role)
{
    if (role == EDGE_MEMBER || role == EDGE_SPARE)
        return node->spec->has_changing_members;
    return role == EDGE_SIDE_STORE || role == EDGE_PATH || role == EDGE_DESTINATION;
}

static const struct viola_node *closed_child(const struct viola_node *node, enum edge_role role)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node->children[i].role == role && !node_is_open(node->children[i].node))
            return node->children[i].node;
    return NULL;
}

/* Resets the node to its defaults, and checks that the children it needs are open. */
static int prepare(struct viola_node *node)
{
    node_reset_state(node);
    node_mark_opening(node);
    node->declared.has_own_size = node->is_rotational = false;
    text_replace(&node->health.degraded_reason, NULL);
    text_replace(&node->health.fix, NULL);
    node->health.lacks_store = node->health.needs_update = node->health.is_written_off = false;
    node->id.alias.is_set = node->id.twin_alias.is_set = node->liens.has_lapsed = false;
    node->health.lacks_destination = closed_child(node, EDGE_DESTINATION);
    node->id.own = node->id.variant = node->id.formatted_layout = 0;
    node->liens.watch = (struct watch){0};
    viola_secret_free(node->secrets.next);
    node->secrets.next = NULL;
    node->alignment = 1;
    node->max_transfer = 0;
    node->sector_size = 512;
    node->declared.size = node->child_count ? node->children[0].node->size : 0;
    node->stripe_size = node->spec->is_transparent ? node->children[0].node->stripe_size : 0;
    if (ownership_begin(node) < 0) {
        /* In a cluster every write is flushed before its reply, so no client has lost any. */
        node_forget_failed_flush(node);
        return STANDBY;
    }
    for (size_t i = 0; i < node->child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        node->children[i].is_unused_path = node->children[i].role == EDGE_PATH;
        if (!node_is_open(child) && !may_open_without(node, node->children[i].role))
            return node_fail_for_child(node, child);
        if (!node_is_open(child) || i >= node->spec->config->on_count)
            continue;
        node->sector_size = (uint32_t)max_u64(node->sector_size, child->sector_size);
        node->is_rotational |= child->is_rotational;
    }
    return 0;
}

int node_init(struct viola_node *node)
{
    int err = prepare(node);

    if (!err && node->health.lacks_destination)
        err = node_fail_for_child(node, node->children[1].node);
    if (!err && !node->spec->has_store)
        err = liens_check_children(node);
    if (!err)
        err = node_call(node, "init", node->layer->init);
    if (!err && node->spec->has_store)
        err = node_call(node, "init", store_hooks->init);
    release_resources(node);
    return err ? give_up(node, err) : 0;
}

/* Checks again for overlapping disks, since the path may have been absent before. */
static int check_backing(struct viola_node *node)
{
    node->backing = (struct backing){0};
    if (!node->spec->backing_path)
        return 0;
    node->backing = host->backing_of(node->spec->backing_path);
    list_for_each (struct viola_node, other, &node->graph->nodes)
        if (node_is_open(other) && backings_overlap(&other->backing, &node->backing))
            return FAIL(&node->reason, EBUSY, "%s is the same file or device as '%s'",
                        node->spec->backing_path, other->name);
    return 0;
}

static int check_geometry(struct viola_node *node)
{
    if (!is_power_of_two(node->alignment) || node->alignment > 64 * KIB ||
        node->max_transfer % node->alignment || !is_power_of_two(node->sector_size))
        return FAIL(&node->reason, EINVAL, "the layer set impossible limits");
    if (node->declared.size > INT64_MAX)
        return FAIL(&node->reason, EFBIG, "its size is over the limit of 8 EiB");
    if (node->alignment > 1 &&
        reserve_create(&node->io.bounce_reserve, max_u64(BOUNCE_BYTES, node->alignment)) < 0)
        return FAIL(&node->reason, ENOMEM, "too many nodes for this 'memory'; raise it");
    return 0;
}

/* A node whose side store has failed with `err` can serve without the store, unless a lien says
 * that the store holds data which the first child lacks. */
static int go_without_store(struct viola_node *node, int err)
{
    struct error refusal;

    if (node->store)
        store_hooks->close(node, false);

    int lien_err = liens_check_storeless(node, &refusal);
    if (lien_err == VIOLA_UNDECIDED)
        error_format(&node->reason, "%s: %s", node->reason.text, refusal.text);
    if (lien_err)
        return lien_err == VIOLA_UNDECIDED ? lien_err : err;
    node->health.lacks_store = true;
    return 0;
}

static int open_store(struct viola_node *node)
{
    const struct viola_node *closed = closed_child(node, EDGE_SIDE_STORE);
    int err = closed                  ? node_fail_for_child(node, closed)
              : node->spec->has_store ? node_call(node, "open", store_hooks->open)
                                      : 0;

    if (err && spec_has_side_store(node->spec))
        err = closed || err == -EIO || err == VIOLA_GONE || err == VIOLA_CORRUPT
                  ? go_without_store(node, err)
                  : liens_explain(node, err);
    return err ? err : liens_check_children(node);
}

/* A replacement starts with a clean record. A disk that only comes back keeps its own. */
static void forget_predecessor(struct viola_node *node)
{
    uint64_t id = node_persistent_id(node);

    if (id != node->io.counted_id)
        node->io.counters.errors = node->health.disk.full_size = 0;
    node->io.counted_id = id;
}

int node_open(struct viola_node *node)
{
    int err = prepare(node);

    if (!err)
        err = check_backing(node);
    if (!err)
        err = order_check(node);
    if (!err)
        err = open_store(node);
    if (!err && node->store && !spec_has_side_store(node->spec)) {
        node->id.own = node_store_status(node).id;
        node->declared.size = store_hooks->size(node);
    }
    if (!err)
        err = node_call(node, "open", node->layer->open);
    if (err)
        return give_up(node, err);

    err = check_geometry(node);
    if (!err)
        err = liens_check_own(node);
    if (err) {
        jobs_stop(node);
        close_layer(node);
        return give_up(node, err);
    }
    forget_predecessor(node);
    watch_opened(node);
    node->size = node->before.size = node->declared.size;
    node_mark_open(node);
    node->life.opened_at = viola_now();
    node->health.logged_reason = 0;
    node->before.was_closed = true;
    wake_all(&node->job.changed);
    return 0;
}

int node_update(struct viola_node *node, const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if (!values_are_equal(&spec->values[i], &node->spec->values[i]))
            param_store(&node->layer->params[i], &spec->values[i], node->state);
    node->spec = spec;
    for (size_t i = 0; i < node->child_count; i++)
        node->children[i].role = spec_role(spec, i);
    node->health.needs_update = false;
    node_mark_leaving(node, false);

    int err = node->store ? node_call(node, "update", store_hooks->update) : 0;
    if (!err)
        err = liens_check_own(node);
    if (!err)
        err = liens_check_children(node);
    node->declared.size = !node->child_count || node->declared.has_own_size ? node->size
                          : node->store && !spec_has_side_store(spec) ? store_hooks->size(node)
                                                                      : viola_size(node->children);
    if (!err)
        err = node_call(node, "update", node->layer->update);
    /* A pulled disk that its array has dropped must not stand in the way of an `apply`. */
    if (node->health.is_written_off)
        node->declared.size = max_u64(node->declared.size, node->size);
    if (!err && node->declared.size < node->before.size)
        err = FAIL(&node->reason, EINVAL, "it has shrunk from %llu to %llu bytes while open",
                   (unsigned long long)node->before.size, (unsigned long long)node->declared.size);
    if (!err && node->declared.size > node->size)
        err = node->declared.size > INT64_MAX ? check_geometry(node) : node_may_grow(node);
    if (!err)
        node->size = node->declared.size;
    watch_updated(node);
    return err;
}

int node_leave(struct viola_node *node)
{
    if (node->overlay)
        return FAIL(&node->reason, ENOSPC, "%s", node_problem(node));
    node_mark_leaving(node, true);
    return node_call(node, "leave", node->layer->leave);
}

int node_close(struct viola_node *node)
{
    if (!node_is_open(node) || node_is_hung(node))
        return 0;

    jobs_stop(node);
    volumes_close(node);
    /* A layer without `close` buffers no writes, and its children are flushed when they close. */
    bool flushes = node->layer->close || node->store || !node->child_count;
    int err = node_fails_requests(node) ? -EIO : flushes ? node_flush(node) : 0;
    node_mark_closed(node, 0);
    error_format(&node->reason, "it is closed");
    watch_closing(node, !err);
    close_layer(node);

    int store_err = node->store ? store_hooks->close(node, !err) : 0;
    store_err = node->overlay ? 0 : store_err;
    overlay_destroy(node);
    release_resources(node);
    return node->health.is_written_off ? 0 : err ? err : store_err;
}

void node_open_with_children(struct viola_node *node)
{
    if (!node_is_open(node)) {
        for (size_t i = 0; i < node->child_count; i++)
            node_open_with_children(node->children[i].node);
        node_open(node);
    }
    node_identify(node);
}
