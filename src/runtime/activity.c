/* activity.c: which plugin is running, and on what. */
#include "runtime/activity.h"

#include <search.h>
#include <string.h>

#include "base/log.h"

_Thread_local struct activity thread_activity;
_Atomic(const struct actor *) running_actor;
atomic_uint running_turn;

static int compare_actors(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct actor));
}

const struct actor *actor_intern(const char *node, const char *plugin)
{
    static void *known;
    struct actor wanted = {node, plugin};
    struct actor **found = tfind(&wanted, &known, compare_actors);

    if (!found)
        found = must_have(tsearch(memcpy(must_calloc(1, sizeof(wanted)), &wanted, sizeof(wanted)),
                                  &known, compare_actors));
    return *found;
}
