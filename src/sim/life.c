/* life.c: one run of the daemon: init or start, clients at work, and a stop unless it crashes. */
#include "sim/life.h"

#include <unistd.h>

#include "graph/change/graph_life.h"
#include "graph/change/plan.h"
#include "graph/fault/health.h"
#include "graph/plugin/job.h"
#include "sim/client.h"
#include "sim/impact.h"
#include "sim/operator.h"
#include "sim/pages.h"
#include "sim/space.h"
#include "sim/survives.h"
#include "sim/traits.h"
#include "store/hooks.h"

#define LONGEST_LIFE (3600 * VIOLA_SECOND)
#define JOB_PATIENCE (10 * VIOLA_SECOND)
#define IDLE_TIME (50 * VIOLA_MILLISECOND)
#define RETRY_INTERVAL (2 * VIOLA_SECOND)

struct graph graph;

static struct wait_queue retry_wanted;
static bool is_stopping;

bool life_is_stopping(void)
{
    return is_stopping;
}

bool life_read_status(const struct viola_node *node, const char *field, uint64_t *value)
{
    const struct viola_param *param = params_find(node->layer->status, field);

    if (!param || (param->type != VIOLA_TYPE_NUMBER && param->type != VIOLA_TYPE_SIZE))
        return false;
    *value = *(const uint64_t *)((const char *)node->state + param->offset);
    return true;
}

static bool any_job_runs(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node_has_jobs(node))
            return true;
    return false;
}

bool life_await_jobs(void)
{
    for (uint64_t deadline = viola_now() + JOB_PATIENCE; any_job_runs() && viola_now() < deadline;)
        viola_sleep(10 * VIOLA_MILLISECOND);
    return !any_job_runs();
}

/* Children come first, so that a parent's impact includes those that stay closed. */
static void check_open(uint64_t began_at)
{
    list_for_each (struct viola_node, node, &graph.nodes) {
        struct impact impact = impact_on_node(node->name);

        world->degraded_lives += node->store && store_is_degraded(node);
        if (node_is_open(node) || (node->spec->config->is_link && children_are_open(node)))
            continue;
        /* An array may do without a member that is full. If it cannot, the array itself is
         * checked. */
        if (impact.may_starve && node->spec->config->parent_count)
            continue;
        if (impact.may_need_person && node_is_undecided(node)) {
            impact_note_closed(node->name);
            world->life.needs_person = true;
        } else if (!impact_allows_failure(&impact, began_at)) {
            life_fail("'%s' does not open, which no fault explains: %s", node->name,
                      node->reason.text);
        }
    }
}

static bool is_whole(const struct viola_node *node)
{
    return node_is_open(node) && !node->health.degraded_reason &&
           !(node->store && store_is_degraded(node));
}

/* A scrub also finds the torn blocks that no client reads. */
static bool may_stay_degraded(const struct viola_node *node)
{
    struct impact impact = impact_on_node(node->name);

    /* The data may not fit into the shape that the config asks for. */
    if (node_is_open(node) && traits_of(node->spec)->can_reshape && impact.may_be_full &&
        !store_is_degraded(node))
        return true;
    return impact.fails_until || impact.struck_at || impact.may_need_person || impact.may_starve ||
           (impact.has_failed_write && spec_has_flag(node->spec, VIOLA_VERIFIES) &&
            !node->layer->suffices);
}

/* With every disk healthy, a node must get back in sync unless the faults were too many for it. */
static void rest(void)
{
    bool has_healed = life_await_jobs() && (!operator_take_back() || life_await_jobs());

    list_for_each (struct viola_node, node, &graph.nodes) {
        if (is_whole(node) || node->spec->config->is_link)
            continue;
        if (has_healed && !may_stay_degraded(node))
            life_fail("'%s' stays degraded, which no fault explains: %s", node->name,
                      node_problem(node));
        has_healed = false;
    }
    if (has_healed)
        impact_note_healed();
    world->life.has_healed = has_healed;
    survives_check_least();
}

static void wake_retrier(void)
{
    wake_all(&retry_wanted);
}

void life_retry(void)
{
    mutex_lock(&graph.changing);
    world->life.openers++;
    if (!is_stopping)
        graph_retry(&graph);
    world->life.openers--;
    mutex_unlock(&graph.changing);
}

static void keep_retrying(void *unused)
{
    for (;;) {
        wait_until(&retry_wanted,
                   graph_needs_retry(&graph) ? viola_now() + RETRY_INTERVAL : FOREVER);
        viola_sleep(random_scale(20 * VIOLA_MILLISECOND));
        life_retry();
        if (is_stopping)
            return;
    }
}

bool life_has_met_fault(void)
{
    for_each_disk (disk)
        if (disk->life.struck_at || disk->is_damaged || disk->life.was_full)
            return true;
    return world->life.state_dir_failed_at;
}

/* Tries again and again, until the next config is not refused. */
static void change_config(void *unused)
{
    for (uint64_t pause = world->fate.change_after; world->stage + 1 < stages.count; pause *= 4) {
        viola_sleep(pause);
        if (is_stopping)
            return;

        int err = operator_apply_next();
        wake_retrier();
        if (!err)
            return;
    }
}

/* Writes are still unflushed then, but a layer has no reason to doubt any block. */
static _Noreturn void die_idle(void)
{
    world->fate.requests = 20;
    clients_run();
    for (uint64_t deadline = viola_now() + JOB_PATIENCE;
         viola_now() < world->life.last_io_at + IDLE_TIME && viola_now() < deadline;)
        viola_sleep(IDLE_TIME);
    world->life.has_healed = viola_now() >= world->life.last_io_at + IDLE_TIME;
    disks_crash();
}

static void serve(void)
{
    if (!clients_have_volumes() && !life_has_met_fault())
        clients_find_volumes();
    if (!clients_have_volumes())
        return;
    fiber_start(keep_retrying, NULL);
    if (world->fate.change_after)
        fiber_start(change_config, NULL);
    if (world->fate.verifies_first)
        clients_verify();
    world->life.has_served = true;
    pages_shift_ballast();
    clients_run();
    /* A shallow graph often has too few events for its crash to come. */
    if (world->fate.events_to_crash && one_in(2))
        disks_crash();
    if (!world->fate.rests)
        return;
    rest();
    clients_verify();
    pages_check_all();
    if (world->fate.dies_idle && world->life.has_healed)
        die_idle();
    if (world->fate.is_last)
        space_check_for_leaks();
}

static void watch_for_hang(void *unused)
{
    viola_sleep(LONGEST_LIFE);
    life_fail("it hangs: an hour has passed, and requests have not ended");
}

/* Any disk counts, since the stop also closes members that are out and nodes that are not used. */
static bool may_stop_badly(uint64_t began_at, int err)
{
    list_for_each (struct viola_node, node, &graph.nodes) {
        struct impact impact = impact_on_node(node->name);

        if (impact_allows_failure(&impact, began_at) || impact.has_lost_cache ||
            (err == -ENOSPC && impact.may_starve))
            return true;
    }
    return false;
}

static void stop(void)
{
    struct error error;
    uint64_t began_at = world->clock;

    is_stopping = true;
    mutex_lock(&graph.changing);
    int err = graph_close(&graph, &error);
    if (err && !may_stop_badly(began_at, err))
        life_fail("it did not stop cleanly: %s", error.text);
    world->is_formatted |= !err;
    if (!err)
        clients_note_clean_stop();
}

void life_run(void *unused)
{
    struct error error;
    uint64_t began_at = world->clock;

    graph.on_retry_wanted = wake_retrier;
    fiber_start(watch_for_hang, NULL);
    world->life.openers++;
    if (world->is_formatted) {
        graph_open(&graph, stages.configs[world->stage]);
        world->life.openers--;
        check_open(began_at);
        serve();
    } else if (operator_initialize(&error) < 0) {
        if (!life_has_met_fault())
            life_fail("init failed: %s", error.text);
        _exit(LIFE_STOPPED);
    }
    stop();
    _exit(LIFE_STOPPED);
}
