/* edge.h: the link from a node or an export to its child. The plugin API calls it a viola_child. */
#pragma once

#include "graph/core/spec.h"
#include "runtime/wait.h"

/* The part of a child that a store leaves to its layer. From `start` on, `gap` bytes of the store's
 * alternate with `run` bytes of the layer's. */
struct window {
    uint64_t start; /* zero if the layer sees the whole child */
    uint64_t gap, run;
    uint64_t size;
};

/* The requests on an edge that have a deadline. See io/deadline.c. */
struct timed_requests {
    size_t count, pool_bytes;
    uint64_t give_ups; /* counts the calls of edge_give_up() */
    struct wait_queue given_up, ended;
};

struct viola_child {
    struct viola_node *node;
    enum edge_role role;
    struct window window;
    struct candidate *guard; /* set by the parent's store if the child can drop out */
    struct overlay *overlay; /* the parent's, or NULL */
    size_t in_flight;
    struct timed_requests timed;
    uint64_t lien_key; /* under which the parent last placed a lien */
    bool is_bound;     /* that lien is VIOLA_BOUND */
    bool is_held;      /* new requests wait in front of the edge */
    bool is_read_only, is_unused_path;
    struct wait_queue changed;
    /* What the parent saw through the edge after the last change. The next must preserve that. */
    uint64_t fingerprint, size;
    bool is_serving;
};

/* False if the edge leads to a spare, to a member that is out, or to a path that is not in use. */
bool edge_is_relied_on(const struct viola_child *edge);

/* Records what the parent now sees through the edge. */
void edge_settle(struct viola_child *edge);

/* Whether `target` shows the data that edge_settle() last recorded. */
bool edge_is_preserved(const struct viola_child *edge, const struct viola_node *target);

static inline void edge_enter(struct viola_child *edge)
{
    while (edge->is_held)
        wait_on(&edge->changed);
    edge->in_flight++;
}

static inline void edge_leave(struct viola_child *edge)
{
    if (--edge->in_flight == 0 && edge->is_held)
        wake_all(&edge->changed);
}

static inline void edge_release(struct viola_child *edge)
{
    edge->is_held = false;
    wake_all(&edge->changed);
}

/* Stops new requests, and waits for those in flight. */
static inline void edge_hold(struct viola_child *edge)
{
    edge->is_held = true;
    while (edge->in_flight)
        wait_on(&edge->changed);
}
