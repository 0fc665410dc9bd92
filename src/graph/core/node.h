/* node.h: a running layer, and its place in the graph. Nothing here waits. */
#pragma once

#include "graph/change/state.h"
#include "graph/core/edge.h"
#include "graph/core/state.h"
#include "graph/fault/state.h"
#include "graph/io/state.h"
#include "graph/lien/state.h"
#include "graph/plugin/state.h"
#include "graph/volume/state.h"
#include "runtime/activity.h"

struct viola_node {
    struct link link;
    const char *name;
    struct graph *graph; /* NULL while a config is only being checked */
    const struct node_spec *spec;
    const struct viola_layer *layer;
    const struct actor *actor; /* names the plugin in the report of a crash or a stall */
    void *state;               /* the layer's own */
    struct viola_child *children;
    size_t child_count;
    struct store *store;     /* while the node is open, if its layer has a schema */
    struct overlay *overlay; /* while the node is open only for reading, for lack of space */
    struct error reason;     /* why the node is not open */
    struct backing backing;  /* the file or device of a sink */

    /* The node as its parents see it. */
    uint64_t size, stripe_size;
    uint32_t alignment, max_transfer, sector_size;
    bool is_rotational;
    struct span claim; /* see viola_claim() */

    /* Each part belongs to one sub-folder, whose state.h describes it. */
    struct node_life life;
    struct node_health health;
    struct node_accept accept;
    struct node_declared declared;
    struct node_jobs job;
    struct node_secrets secrets;
    struct node_remote remote;
    struct node_liens liens;
    struct node_volumes volume;
    struct node_io io;
    struct unverified unverified;
    struct node_identity id;
    struct node_before before;
};

/* Gives the layer a new state, which holds only its keys. */
void node_reset_state(struct viola_node *node);

/* Returns a node that has only its keys, for the layer's `check`. The caller frees `state`. */
struct viola_node node_with_keys_only(const struct node_spec *spec);

/* Frees the layer's state and the texts that a node or a volume has gathered. */
void node_free_state(struct viola_node *node);

/* Runs a callback, which may be NULL and may wait. A failure leaves its cause in `reason`. */
int node_call(struct viola_node *node, const char *name, int (*callback)(struct viola_node *node));

bool node_has_child(const struct viola_node *parent, const struct viola_node *node);
bool children_are_open(const struct viola_node *node);

/* Whether `node` is `top` or lies beneath `top`. */
bool node_reaches(const struct viola_node *top, const struct viola_node *node);

/* Like node_reaches(), but follows only edges that are relied on. */
bool node_depends_on(const struct viola_node *top, const struct viola_node *node);

/* Whether the node is, or lies on, a sink across a network. */
bool node_is_remote(const struct viola_node *node);

/* Returns a node at or above this one that has an abandoned request inside, or NULL. */
struct viola_node *node_hung_through(const struct viola_node *node);

/* Fails, with a reason, if a larger size would move data in a layer above. */
int node_may_grow(struct viola_node *node);

/* Whether the node had this child before the `apply` in progress, or was closed then. */
bool node_had_child(const struct viola_node *node, const struct viola_node *child);

static inline bool node_is_open(const struct viola_node *node)
{
    return node->life.phase >= LIFE_OPEN;
}

/* Whether the node is closing or closed, and so must start no new work. */
static inline bool node_is_closing(const struct viola_node *node)
{
    return node->life.phase == LIFE_CLOSING || node->life.phase == LIFE_CLOSED;
}

static inline bool node_is_broken(const struct viola_node *node)
{
    return node->life.reopen == REOPEN_BROKEN;
}

static inline bool node_fails_requests(const struct viola_node *node)
{
    return node->life.reopen >= REOPEN_LOST_WRITES;
}

/* Whether an abandoned request may be inside the node. A hung node cannot be closed. */
static inline bool node_is_hung(const struct viola_node *node)
{
    return node_hung_through(node);
}

static inline bool node_has_init(const struct viola_node *node)
{
    return node->layer->init || node->spec->has_store;
}

static inline bool node_is_sink(const struct viola_node *node)
{
    return !node->child_count;
}

static inline bool node_has_unverified(const struct viola_node *node)
{
    return node->unverified.blocks && node->store && node_is_open(node);
}

/* Returns the volume that a link stands for, or else the node itself. */
static inline struct viola_node *node_unlinked(const struct viola_node *node)
{
    return node->volume.target ? node->volume.target : (struct viola_node *)node;
}

/* Returns the node that has published a volume, or else the node itself. */
static inline struct viola_node *node_or_owner(const struct viola_node *node)
{
    return node->volume.owner ? node->volume.owner : (struct viola_node *)node;
}
