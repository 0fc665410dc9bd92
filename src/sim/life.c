/* life.c: one run of the daemon: init or start, clients at work, and a stop unless it crashes. */
#include <unistd.h>

#include "graph/job.h"
#include "sim/client.h"

#define LONGEST_LIFE (3600 * VIOLA_SECOND)
#define JOB_PATIENCE (2 * VIOLA_SECOND)

struct graph graph;

bool is_excused(void)
{
    return world->is_troubled || world->has_rotted;
}

static bool any_job_runs(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (node_has_jobs(node))
            return true;
    return false;
}

static void serve(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (!node_is_open(node) && !world->is_troubled)
            life_fail("'%s' does not open with no fault present: %s", node->name,
                      node->reason.text);
    if (!clients_have_volumes() && graph_is_whole(&graph))
        clients_find_volumes();
    if (!clients_have_volumes())
        return;
    if (world->fate.verifies_first)
        clients_verify();
    clients_run();
    if (!world->fate.awaits_jobs)
        return;
    clients_verify();
    for (uint64_t deadline = viola_now() + JOB_PATIENCE; any_job_runs() && viola_now() < deadline;)
        viola_sleep(10 * VIOLA_MILLISECOND);
    world->has_idle_jobs = !any_job_runs();
}

static void watch_for_hang(void *unused)
{
    viola_sleep(LONGEST_LIFE);
    life_fail("it hangs: an hour has passed, and requests have not ended");
}

void life_run(void *blueprint)
{
    struct error error;
    bool formats = !world->is_formatted;
    int err = 0;

    fiber_start(watch_for_hang, NULL);
    if (formats) {
        err = graph_initialize(&graph, blueprint, &error);
    } else {
        graph_open(&graph, blueprint);
        serve();
    }

    bool was_whole = graph_is_whole(&graph);
    if (!err)
        err = graph_close(&graph, &error);
    if (err && !is_excused())
        life_fail("%s: %s", formats ? "init failed" : "it did not stop cleanly", error.text);
    world->is_formatted |= !err;
    if (!err && was_whole)
        clients_note_clean_stop();
    _exit(LIFE_STOPPED);
}
