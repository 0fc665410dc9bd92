/* health.c: tells what state a node is in, and why. */
#include "graph/fault/health.h"

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/file_health.h"

#define NEARLY_FULL_PERCENT 80

static const char *const condition_names[] = {[NODE_MISSING] = "missing",
                                              [NODE_BLANK] = "blank",
                                              [NODE_LOCKED] = "locked",
                                              [NODE_STANDBY] = "standby",
                                              [NODE_FAILED] = "failed"};

void viola_set_degraded(struct viola_node *node, const char *format, ...)
{
    struct error degraded_reason;

    ERROR_FROM_ARGUMENTS(&degraded_reason, format);
    if (!node->health.degraded_reason ||
        strcmp(degraded_reason.text, node->health.degraded_reason) != 0)
        log_about(LEVEL_WARNING, node->name, "%s", degraded_reason.text);
    text_replace(&node->health.degraded_reason, degraded_reason.text);
    graph_health_changed(node->graph);
}

void viola_set_healthy(struct viola_node *node)
{
    if (node->health.degraded_reason)
        graph_health_changed(node->graph);
    text_replace(&node->health.degraded_reason, NULL);
}

void graph_refresh(const struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (!node_is_open(node))
            continue;
        file_health_check(node);
        if (node->layer->refresh)
            node->layer->refresh(node);
    }
}

void viola_set_fullness(struct viola_node *node, uint64_t used, uint64_t capacity)
{
    unsigned percent =
        capacity ? (unsigned)((__uint128_t)min_u64(used, capacity) * 100 / capacity) : 0;
    unsigned before = node->health.percent_full;

    node->health.percent_full = percent;
    if (percent != before && percent >= NEARLY_FULL_PERCENT &&
        (before < NEARLY_FULL_PERCENT || percent == 100) &&
        log_limit_allows(&node->io.error_log, viola_now()))
        log_about(LEVEL_WARNING, node->name, "it is %u%% full", percent);
    if ((percent >= NEARLY_FULL_PERCENT) != (before >= NEARLY_FULL_PERCENT))
        graph_health_changed(node->graph);
    /* The layers on a thin node fill up with it, even while nobody writes to them. */
    if (percent != before && node_is_open(node))
        graph_refresh(node->graph);
}

bool node_is_nearly_full(const struct viola_node *node)
{
    return node_is_open(node) && node->health.percent_full >= NEARLY_FULL_PERCENT;
}

static bool is_full_sink(const struct viola_node *node)
{
    return node->health.shortage.range.end && node_is_sink(node);
}

void full_record(struct viola_node *node, const struct viola_request *request)
{
    bool was_full = is_full_sink(node);

    node->health.shortage = (struct shortage){span_of(request->offset, request->length),
                                              viola_now(), node->io.counters.writes};
    if (!was_full && is_full_sink(node))
        graph_ask_for_retry(node->graph);
}

const char *full_problem(const struct viola_node *node)
{
    if (node->overlay)
        return "it has no space to recover in, and is open only for reading";
    if (!is_full_sink(node))
        return NULL;
    return node->spec->backing_path ? "no space is left on the file system or thin device under it"
                                    : "no space is left on the storage behind it";
}

static bool is_degraded(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && is_degraded(node->children[i].node))
            return true;
    return node->io.flush_error || node->health.degraded_reason || node->health.lacks_store ||
           file_problem(node) || full_problem(node) || node_store_status(node).is_degraded;
}

static const char *volumes_refusal(const struct viola_node *owner, bool *is_of_all)
{
    static struct error text;
    const struct viola_node *first = NULL;
    size_t count = 0, required = 0;

    list_for_each (struct viola_node, volume, &owner->volume.list) {
        required += !volume->volume.is_optional;
        if (volume->volume.refusal && !volume->volume.is_optional && !count++)
            first = volume;
    }
    *is_of_all = count && count == required;
    if (!first)
        return NULL;
    error_format(&text, "%s: %s", viola_volume_name(owner, first->name), first->volume.refusal);
    if (count > 1)
        error_format(&text, "%s (and %zu more have failed)", text.text, count - 1);
    return text.text;
}

const char *node_refusal(const struct viola_node *node, bool *is_total)
{
    const char *own = node_unlinked(node)->volume.refusal;

    *is_total = own;
    return own ? own : volumes_refusal(node, is_total);
}

const char *node_state_name(const struct viola_node *node)
{
    bool is_refused;

    if (!node_is_open(node))
        return condition_names[node_condition(node)];

    const char *refusal = node_refusal(node, &is_refused);
    if (node_fails_requests(node) || is_refused)
        return "failed";
    if (node_store_status(node).is_rebuilding)
        return "rebuilding";
    return refusal || is_degraded(node) ? "degraded" : "ok";
}

const char *node_problem(const struct viola_node *node)
{
    if (!node_is_open(node) && *node->reason.text)
        return node->reason.text;
    if (!node_is_open(node))
        return node->health.last_reason ? node->health.last_reason : "it is being opened";
    if (node_is_broken(node))
        return node->health.failure_reason;
    if (node_fails_requests(node))
        return node->health.disk.problem ? node->health.disk.problem : "a flush failed";
    if (file_problem(node))
        return file_problem(node);

    const char *refusal = node_refusal(node, &(bool){false});
    if (refusal)
        return refusal;
    if (node->io.flush_error)
        return "a flush failed, so recent writes may be lost; every flush fails until the daemon "
               "is stopped and started";
    if (node->health.degraded_reason && !node->overlay)
        return node->health.degraded_reason;
    return full_problem(node) || !node->store ? full_problem(node) : store_hooks->problem(node);
}

struct error node_warning(const struct viola_node *node)
{
    if (node_is_nearly_full(node))
        return format_line("it is %u%% full", node->health.percent_full);
    if (node_has_unverified(node))
        return format_line("%ju of its blocks could not be verified after a crash",
                           (uintmax_t)node->unverified.blocks);
    if (node_is_open(node) && node->spec->leak_index)
        return format_line("it lies on encrypted data, which reaches '%s' as plain text",
                           spec_child(node->spec, node->spec->leak_index)->config->name);
    return (struct error){""};
}
