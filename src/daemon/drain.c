/*
 * drain.c: having layers write out all data that their children lack, before the daemon stops.
 *
 * Only this host's state-dir knows that a child lacks data, so another host or program would take
 * the child for current. A drain can take long, and systemd is asked to wait while it advances.
 */
#include "daemon/drain.h"

#include "daemon/daemon.h"
#include "daemon/systemd.h"
#include "graph/change/graph_life.h"

#define PROGRESS_INTERVAL (10 * VIOLA_SECOND)

struct drain {
    bool has_ended;
    struct wait_queue ended;
};

static void run_drain(void *argument)
{
    struct drain *drain = argument;

    graph_drain(&self.graph);
    drain->has_ended = true;
    wake_all(&drain->ended);
}

static uint64_t count_written(void)
{
    uint64_t bytes = 0;

    list_for_each (struct viola_node, node, &self.graph.nodes)
        bytes += node->io.counters.bytes_written;
    return bytes;
}

void drain_before_stop(void)
{
    struct drain drain = {0};

    fiber_start(run_drain, &drain);
    while (!drain.has_ended) {
        uint64_t written = count_written();

        if (!wait_until(&drain.ended, viola_now() + PROGRESS_INTERVAL) &&
            written != count_written())
            systemd_extend_timeout();
    }
}
