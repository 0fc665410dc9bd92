/* spawn.c: the fibers that a layer starts for itself. */
#include <assert.h>

#include "base/log.h"
#include "runtime/activity.h"
#include "runtime/host.h"
#include "runtime/wait.h"

struct __attribute__((may_alias)) group {
    size_t running;
    struct wait_queue ended;
};
static_assert(sizeof(struct group) <= sizeof(struct viola_group),
              "struct viola_group is too small");

struct spawned {
    struct group *group;
    void (*work)(void *context);
    void *context;
};

static void run_spawned(void *argument)
{
    struct spawned spawned = *(struct spawned *)argument;

    free(argument);
    spawned.work(spawned.context);
    if (spawned.group && --spawned.group->running == 0)
        wake_all(&spawned.group->ended);
}

void viola_spawn(struct viola_group *group, void (*work)(void *context), void *context)
{
    struct spawned *spawned = must_calloc(1, sizeof(*spawned));
    struct fiber *fiber = fiber_start(run_spawned, spawned);
    struct activity own = activity_swap((struct activity){thread_activity.actor, "its own work"});

    *spawned = (struct spawned){(struct group *)group, work, context};
    if (group)
        spawned->group->running++;
    fiber_inherit_activity(fiber);
    activity_swap(own);
}

bool viola_join(struct viola_group *group, uint64_t deadline)
{
    struct group *own = (struct group *)group;

    while (own->running && wait_until(&own->ended, deadline))
        continue;
    return !own->running;
}

int viola_wait_fd(int fd, int events, struct viola_event *event, uint64_t deadline)
{
    struct wait_queue unused = {0}, *queue = event ? (struct wait_queue *)event : &unused;
    struct waiter waiter;

    if (!host->wait_fd)
        log_fatal("a layer waits for a descriptor, which cannot be simulated");
    waiter_enlist(queue, &waiter);
    int result = host->wait_fd(fd, events, deadline);
    waiter_delist(queue, &waiter);
    return result;
}
