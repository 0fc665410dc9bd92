/* activity.h: whose code a thread is running, so that a crash or a stall can be named. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

/* A node and its plugin. Other threads may read an actor, so it is never freed. */
struct actor {
    const char *node, *plugin;
};

struct activity {
    const struct actor *actor; /* NULL in the engine's own work */
    const char *operation;
    uint64_t offset, length; /* of a request */
};

extern _Thread_local struct activity thread_activity;

/* What the I/O thread is running. `running_turn` goes up with each switch of fibers. */
extern _Atomic(const struct actor *) running_actor;
extern atomic_uint running_turn;

/* Sets the I/O thread's activity, and returns the previous activity. */
static inline struct activity activity_swap(struct activity next)
{
    struct activity previous = thread_activity;

    thread_activity = next;
    atomic_store_explicit(&running_actor, next.actor, memory_order_release);
    return previous;
}

/* Returns the one actor with these names, which must be interned. */
const struct actor *actor_intern(const char *node, const char *plugin);
