/* node.c: the life of one node: check, init, open, update, close. */
#include "graph/core/node.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/ownership.h"
#include "graph/core/store_hooks.h"
#include "graph/io/overlay.h"
#include "graph/lien/lien.h"
#include "graph/lien/order.h"
#include "graph/plugin/job.h"
#include "graph/volume/volume.h"
#include "runtime/host.h"

static void reset_state(struct viola_node *node)
{
    free(node->state);
    node->state = must_calloc(1, node->layer->state_size);
    for (size_t i = 0; i < node->spec->plugin->param_count; i++)
        param_store(&node->layer->params[i], &node->spec->values[i], node->state);
}

/* A config is checked on other threads, by nodes that have no actor. */
static int call(struct viola_node *node, const char *deed, int (*callback)(struct viola_node *node))
{
    struct activity outer = thread_activity;

    node->reason.text[0] = '\0';
    if (node->actor)
        activity_swap((struct activity){node->actor, deed});

    int err = callback ? callback(node) : 0;
    if (node->actor)
        activity_swap(outer);
    err = err > 0 ? -err : err;
    if (err && !node->reason.text[0])
        error_format(&node->reason, "%s", strerror(-err));
    return err;
}

static void close_layer(struct viola_node *node)
{
    struct activity outer = activity_swap((struct activity){node->actor, "close"});

    if (node->layer->close)
        node->layer->close(node);
    activity_swap(outer);
}

int node_check(struct node_spec *spec, struct error *error)
{
    struct viola_node node = {.name = spec->config->name,
                              .spec = spec,
                              .layer = &spec->plugin->layer,
                              .child_count = spec->config->child_count};
    struct viola_schema schema = {0};
    struct actor actor = {node.name, spec->plugin->path};
    struct activity outer = thread_activity;

    reset_state(&node);
    thread_activity = (struct activity){&actor, "check"};
    int err = call(&node, "check", node.layer->check);
    thread_activity = outer;
    if (err)
        error_format(error, "%s '%s': %s", node.layer->name, node.name, node.reason.text);
    if (!err && spec->has_store)
        node.layer->schema(&node, &schema);
    spec->is_elastic = schema.flags & VIOLA_ELASTIC;
    spec->has_changing_members = spec->has_store && (node.layer->suffices || spec->is_elastic);
    spec->claim = node.claim;
    spec->heeded = node.heeded;
    spec->writes_back = node.writes_back;
    spec->is_transparent = (node.is_transparent || spec_has_flag(spec, VIOLA_TRANSPARENT)) &&
                           (!spec->has_store || spec->metadata_index || spec->members.first);
    free(node.state);
    return err;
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
    free(node->job.failure);
    free(node->health.degraded_reason);
    free(node->health.risk);
    free(node->health.fix);
    free(node->health.failure_reason);
    free(node->health.last_reason);
    free(node->before.children);
    free(node->children);
    free(node->state);
    free(node);
}

bool node_had_child(const struct viola_node *node, const struct viola_node *child)
{
    for (size_t i = 0; i < node->before.child_count; i++)
        if (node->before.children[i] == child->id.identity)
            return true;
    return !node->before.child_count;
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
        store_close(node, false);
    text_replace(&node->health.last_reason, node->reason.text);
    node->condition = condition_after(err);
    node->open_error = err;
    node->is_undecided = err == VIOLA_UNDECIDED;
    release_resources(node);
    return err;
}

static bool is_among(struct viola_nodes nodes, size_t index)
{
    return index >= nodes.first && index < nodes.first + nodes.count;
}

/* Whether the store decides what to do without this child. */
static bool may_lack(const struct node_spec *spec, size_t index)
{
    return (spec->has_changing_members &&
            (is_among(spec->members, index) || is_among(spec->spares, index))) ||
           (spec->members.first && is_among(spec->members, index)) ||
           spec_has_flag(spec, VIOLA_PATHS) ||
           (index == 1 && spec_has_flag(spec, VIOLA_MAY_LACK_SECOND));
}

/* Sets the defaults that the layer's callbacks start from. */
static int prepare(struct viola_node *node)
{
    reset_state(node);
    node->has_own_size = node->is_rotational = node->is_closing = node->wants_reopening = false;
    text_replace(&node->health.degraded_reason, NULL);
    text_replace(&node->health.fix, NULL);
    node->is_broken = node->lacks_store = node->needs_update = node->is_written_off =
        node->must_reopen = false;
    node->id.alias.is_set = node->id.twin_alias.is_set = node->was_to_leave =
        node->liens.has_lapsed = false;
    node->lacks_second = spec_has_flag(node->spec, VIOLA_MAY_LACK_SECOND) &&
                         node->child_count > 1 && !node_is_open(node->children[1].node);
    node->id.own = node->id.variant = 0;
    node->liens.watch = (struct watch){0};
    viola_secret_free(node->secrets.next);
    node->secrets.next = NULL;
    node->alignment = 1;
    node->max_transfer = 0;
    node->sector_size = 512;
    node->proposed_size = node->child_count ? node->children[0].node->size : 0;
    node->stripe_size = node->spec->is_transparent ? node->children[0].node->stripe_size : 0;
    if (ownership_begin(node) < 0)
        return STANDBY;
    for (size_t i = 0; i < node->child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        node->children[i].is_path = node->children[i].is_spare_path =
            spec_has_flag(node->spec, VIOLA_PATHS);
        if (!node_is_open(child) && !may_lack(node->spec, i))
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

    if (!err && node->lacks_second)
        err = node_fail_for_child(node, node->children[1].node);
    if (!err && !node->spec->has_store)
        err = liens_check_children(node);
    if (!err)
        err = call(node, "init", node->layer->init);
    if (!err && node->spec->has_store)
        err = call(node, "init", store_init);
    release_resources(node);
    return err ? give_up(node, err) : 0;
}

/* The config's own check could not see through a path that did not exist yet. */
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
    if (node->proposed_size > INT64_MAX)
        return FAIL(&node->reason, EFBIG, "its size is over the limit of 8 EiB");
    if (node->alignment > 1 &&
        reserve_create(&node->io.bounce_reserve, max_u64(BOUNCE_BYTES, node->alignment)) < 0)
        return FAIL(&node->reason, ENOMEM, "too many nodes for this 'memory'; raise it");
    return 0;
}

static const struct viola_node *closed_member(const struct viola_node *node)
{
    struct viola_nodes members = node->spec->members;

    for (size_t i = members.first; members.first && i < members.first + members.count; i++)
        if (!node_is_open(node->children[i].node))
            return node->children[i].node;
    return NULL;
}

/* A store that is apart from the data is needed only if the child is bound to it. The node's reason
 * tells why the store has failed, with `err`. */
static int go_without_store(struct viola_node *node, int err)
{
    struct error refusal;

    if (node->store)
        store_close(node, false);

    int lien_err = liens_check_storeless(node, &refusal);
    if (lien_err == VIOLA_UNDECIDED)
        error_format(&node->reason, "%s: %s", node->reason.text, refusal.text);
    if (lien_err)
        return lien_err == VIOLA_UNDECIDED ? lien_err : err;
    node->lacks_store = true;
    return 0;
}

static int open_store(struct viola_node *node)
{
    const struct viola_node *closed = closed_member(node);
    int err = closed                  ? node_fail_for_child(node, closed)
              : node->spec->has_store ? call(node, "open", store_open)
                                      : 0;

    if (err && node->spec->members.first)
        err = closed || err == -EIO || err == VIOLA_GONE || err == VIOLA_CORRUPT
                  ? go_without_store(node, err)
                  : liens_explain(node, err);
    return err ? err : liens_check_children(node);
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
    if (!err && node->store && !node->spec->members.first) {
        node->id.own = store_id(node);
        node->proposed_size = viola_common_size(node);
    }
    if (!err)
        err = call(node, "open", node->layer->open);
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
    watch_opened(node);
    node->size = node->before.size = node->proposed_size;
    /* A predecessor may have left writes in the caches below. */
    node->io.last_write++;
    node->condition = NODE_OPEN;
    node->opened_at = viola_now();
    node->open_error = 0;
    node->health.logged_reason = 0;
    node->has_just_opened = true;
    wake_all(&node->job.changed);
    return 0;
}

int node_update(struct viola_node *node, const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if (!values_are_equal(&spec->values[i], &node->spec->values[i]))
            param_store(&node->layer->params[i], &spec->values[i], node->state);
    node->spec = spec;
    node->needs_update = node->was_to_leave = false;

    int err = node->store ? call(node, "update", store_update) : 0;
    if (!err)
        err = liens_check_own(node);
    if (!err)
        err = liens_check_children(node);
    node->proposed_size = !node->child_count || node->has_own_size ? node->size
                          : node->store && !spec->members.first    ? viola_common_size(node)
                                                                   : viola_size(node->children);
    if (!err)
        err = call(node, "update", node->layer->update);
    /* A pulled disk that its array has dropped must not stand in the way of an `apply`. */
    if (node->is_written_off)
        node->proposed_size = max_u64(node->proposed_size, node->size);
    if (!err && node->proposed_size < node->before.size)
        err = FAIL(&node->reason, EINVAL, "it has shrunk from %llu to %llu bytes while open",
                   (unsigned long long)node->before.size, (unsigned long long)node->proposed_size);
    if (!err && node->proposed_size > node->size)
        err = node->proposed_size > INT64_MAX ? check_geometry(node) : node_may_grow(node);
    if (!err)
        node->size = node->proposed_size;
    watch_updated(node);
    return err;
}

int node_leave(struct viola_node *node)
{
    if (node->overlay)
        return FAIL(&node->reason, ENOSPC, "%s", node_problem(node));
    node->was_to_leave = true;
    return call(node, "leave", node->layer->leave);
}

int node_close(struct viola_node *node)
{
    if (!node_is_open(node) || node_is_hung(node))
        return 0;

    jobs_stop(node);
    volumes_close(node);
    /* A layer with nothing to close holds nothing, and its children track their own writes. */
    bool flushes = node->layer->close || node->store || !node->child_count;
    int err = node->is_broken || node->must_reopen ? -EIO : flushes ? node_flush(node) : 0;
    node->condition = NODE_MISSING;
    error_format(&node->reason, "it is closed");
    watch_closing(node, !err);
    close_layer(node);

    int store_err = node->store ? store_close(node, !err) : 0;
    store_err = node->overlay ? 0 : store_err;
    overlay_destroy(node);
    release_resources(node);
    return node->is_written_off ? 0 : err ? err : store_err;
}
