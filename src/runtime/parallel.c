/*
 * parallel.c: a group of calls that run at once.
 *
 * The caller works through the group itself and takes only spare fibers as helpers, so a request
 * that is inside the graph never waits for a fiber.
 */
#include "runtime/wait.h"

struct group {
    int (*work)(void *context, size_t index);
    void *context;
    size_t count, next, helpers;
    int err;
    struct fiber *caller;
};

static void work_through(struct group *group)
{
    while (group->next < group->count) {
        int err = group->work(group->context, group->next++);

        if (!group->err)
            group->err = err;
    }
}

static void help(void *argument)
{
    struct group *group = argument;

    work_through(group);
    if (--group->helpers == 0)
        fiber_wake(group->caller);
}

int viola_parallel(size_t count, int (*work)(void *context, size_t index), void *context)
{
    struct group group = {.work = work, .context = context, .count = count, .caller = fiber_self()};

    /* Half at most, so that a group stuck on a hung disk leaves fibers for others. */
    group.helpers = min_u64(subtract_or_zero(count, 1), fiber_pool_available() / 2);
    for (size_t i = 0; i < group.helpers; i++)
        fiber_inherit_activity(fiber_spawn(help, &group));
    work_through(&group);
    while (group.helpers)
        fiber_park();
    return group.err;
}
