/* life.c: one run of the daemon: init or start, clients at work, and a stop unless it crashes. */
#include <string.h>
#include <unistd.h>

#include "graph/apply.h"
#include "graph/job.h"
#include "graph/stateful.h"
#include "sim/client.h"

#define LONGEST_LIFE (3600 * VIOLA_SECOND)
#define JOB_PATIENCE (2 * VIOLA_SECOND)
#define RETRY_INTERVAL (2 * VIOLA_SECOND)

struct graph graph;

static const struct stages *stages;
static struct wait_queue retry_wanted;
static bool is_stopping;

static bool any_disk_is_gone(void)
{
    for (size_t i = 0; i < world->disk_count; i++)
        if (world->disks[i].is_gone)
            return true;
    return false;
}

/* A lost disk is an excuse only once a node that clients need has given up. */
static void note_failed_nodes(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node->is_broken || node->lacks_store)
            world->is_troubled = true;
}

/* The layer that could have done without it may have closed by then. */
static bool has_met_a_gone_disk(void)
{
    for (const struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        if (disk->is_gone && (disk->was_missed || disk->has_erred))
            return true;
    return false;
}

bool lies_on_a_full_volume(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node->target && node->spec->config->parent_count &&
            node_is_nearly_full(node->target->owner))
            return true;
    return false;
}

bool is_excused(void)
{
    note_failed_nodes();
    return world->is_troubled || world->has_rotted;
}

static bool any_job_runs(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node_has_jobs(node))
            return true;
    return false;
}

static bool holds_writes(struct viola_node *node)
{
    struct viola_schema schema = {0};

    if (node->spec->has_store && node->state)
        node->layer->schema(node, &schema);
    for (size_t i = 0; !schema.hardened_size && i < node->child_count; i++)
        if (holds_writes(node->children[i].node))
            return true;
    return schema.hardened_size;
}

/* What such a layer has acknowledged must go to its children first, so a person must make room. */
static bool awaits_room(struct viola_node *node)
{
    return holds_writes(node) && lies_on_a_full_volume() &&
           strstr(node->reason.text, strerror(ENOSPC));
}

static void check_open(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        world->needs_person |= !node_is_open(node) && (node->is_undecided || awaits_room(node)) &&
                               !node->is_written_off;
    list_for_each (struct viola_node, node, &graph.nodes) {
        bool may_be_closed = node->is_written_off || node->spec->config->is_unused ||
                             node->layer->flags & LAYER_IS_LINK;

        world->degraded_lives += node->store && store_is_degraded(node);
        if (node_is_open(node) || may_be_closed)
            continue;
        if (node->is_undecided && !world->is_stormy && !world->has_rotted)
            life_fail("'%s' waits for a person after mere crashes: %s", node->name,
                      node->reason.text);
        world->is_troubled |= any_disk_is_gone() || world->has_absentee || world->needs_person;
        if (!world->is_troubled)
            life_fail("'%s' does not open with no fault present: %s", node->name,
                      node->reason.text);
    }
}

static void check_healed(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node_is_open(node) && (node->ailment || (node->store && store_is_degraded(node))))
            life_fail("'%s' stays degraded after mere crashes: %s", node->name, node_problem(node));
}

static void wake_retrier(void)
{
    note_failed_nodes();
    wake_all(&retry_wanted);
}

static void keep_retrying(void *unused)
{
    for (;;) {
        wait_until(&retry_wanted,
                   graph_needs_retry(&graph) ? viola_now() + RETRY_INTERVAL : FOREVER);
        viola_sleep(random_scale(20 * VIOLA_MILLISECOND));
        mutex_lock(&graph.changing);
        if (!is_stopping)
            graph_retry(&graph);
        mutex_unlock(&graph.changing);
        if (is_stopping)
            return;
    }
}

static int record_change(const struct blueprint *blueprint, struct error *error)
{
    world->stage++;
    world->changes++;
    return 0;
}

static bool harms_clients(const struct plan *plan)
{
    list_for_each (struct export, export, &graph.exports)
        if (plan_harm_to(plan, export) || !export_is_serving(export))
            return true;
    return false;
}

/* As an operator would: `violactl init`, again and again until it is not refused. */
static void change_config(void *unused)
{
    const struct apply_options options = {true, record_change, .keeps_blueprints = true};
    struct error error = {"its clients would see other data"};

    for (uint64_t pause = world->fate.change_after; world->stage + 1 < stages->count; pause *= 4) {
        struct blueprint *next = stages->blueprints[world->stage + 1];
        struct plan plan;

        viola_sleep(pause);
        mutex_lock(&graph.changing);
        plan_create(&plan, &graph, next);
        int err = is_stopping || harms_clients(&plan) ? -EBUSY
                                                      : graph_apply(&plan, next, &options, &error);
        plan_free(&plan);
        mutex_unlock(&graph.changing);
        log_info("-- apply: %s", err ? error.text : "done");
        wake_retrier();
        if (!err || is_stopping)
            return;
    }
}

/* A path that is given up takes no cache with it. */
static void write_off(const struct viola_node *sink)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (spec_has_flag(node->spec, VIOLA_PATHS) && node_reaches(node, sink))
            return;
    disks_write_off(sink->spec->backing_path ? sink->spec->backing_path : sink->name);
}

static void note_distrust(void)
{
    world->has_distrust = true;
}

static void serve(void)
{
    check_open();
    if (!clients_have_volumes() && !world->is_troubled)
        clients_find_volumes();
    if (!clients_have_volumes())
        return;
    fiber_start(keep_retrying, NULL);
    if (world->fate.change_after)
        fiber_start(change_config, NULL);
    if (world->fate.verifies_first)
        clients_verify();
    world->has_served = true;
    clients_run();
    if (!world->fate.awaits_jobs)
        return;
    clients_verify();
    for (uint64_t deadline = viola_now() + JOB_PATIENCE; any_job_runs() && viola_now() < deadline;)
        viola_sleep(10 * VIOLA_MILLISECOND);
    world->has_idle_jobs = !any_job_runs();
    if (world->has_idle_jobs && !world->is_stormy && !is_excused() && !lies_on_a_full_volume())
        check_healed();
}

static void watch_for_hang(void *unused)
{
    viola_sleep(LONGEST_LIFE);
    life_fail("it hangs: an hour has passed, and requests have not ended");
}

static bool serves_all(void)
{
    list_for_each (struct export, export, &graph.exports)
        if (!export_is_serving(export) && !(export->edge.node->layer->flags & LAYER_IS_LINK))
            return false;
    return !world->is_troubled;
}

void life_run(void *argument)
{
    struct error error;
    bool formats = !world->is_formatted;
    int err = 0;

    stages = argument;
    graph.on_write_off = write_off;
    graph.on_distrust = note_distrust;
    graph.on_retry_wanted = wake_retrier;
    fiber_start(watch_for_hang, NULL);
    if (formats) {
        err = graph_initialize(&graph, stages->blueprints[0], &error);
    } else {
        graph_open(&graph, stages->blueprints[world->stage]);
        serve();
    }

    is_stopping = true;
    mutex_lock(&graph.changing);
    bool was_whole = serves_all(), may_lack_space = lies_on_a_full_volume();
    /* A member that has been replaced may have vanished since, and holds nothing. */
    list_for_each (struct viola_node, node, &graph.nodes)
        node->is_written_off |= node->spec->config->is_unused && !node->child_count;
    if (!err)
        err = graph_close(&graph, &error);
    if (err && !is_excused() && !has_met_a_gone_disk() && !(err == -ENOSPC && may_lack_space))
        life_fail("%s: %s", formats ? "init failed" : "it did not stop cleanly", error.text);
    world->is_formatted |= !err;
    if (!err && was_whole)
        clients_note_clean_stop();
    _exit(LIFE_STOPPED);
}
