/* node.h: a running layer, and the edges that lead to it. */
#pragma once

#include "graph/change/state.h"
#include "graph/check/checked_config.h"
#include "graph/fault/state.h"
#include "graph/io/state.h"
#include "graph/io/unverified.h"
#include "graph/lien/state.h"
#include "graph/plugin/state.h"
#include "graph/volume/state.h"
#include "runtime/activity.h"

/* Enough for misaligned requests to go on when the pool is empty. */
#define BOUNCE_BYTES (16 * KIB)

/* The part of a child that a store leaves to its layer: from `start` on, a `gap` that is the
 * store's and a `run` of data, over and over. */
struct window {
    uint64_t start; /* zero if the layer sees the whole child */
    uint64_t gap, run;
    uint64_t size;
};

/* An edge, from a node or an export. While it is held, new requests wait in front of it. */
struct viola_child {
    struct viola_node *node;
    struct window window;
    struct candidate *guard; /* the store's, if the child can come and go */
    struct overlay *overlay; /* the parent's */
    size_t in_flight;
    size_t errands;      /* the requests in flight that can be abandoned */
    size_t errand_bytes; /* that they would keep from the pool */
    uint64_t give_ups;
    uint64_t lien_key; /* under which the parent has last placed one */
    bool is_bound;     /* by that lien */
    struct wait_queue given_up, errand_ended;
    bool is_held, is_read_only;
    bool is_path, is_spare_path; /* one of several ways to a disk, and one that is not in use */
    struct wait_queue changed;
    /* What the parent last saw through it, which a swap must preserve. */
    uint64_t fingerprint, size;
    bool is_serving;
};

enum condition {
    NODE_MISSING,
    NODE_BLANK,
    NODE_LOCKED,
    NODE_STANDBY,
    NODE_FAILED,
    NODE_OPEN,
};

struct viola_node {
    struct link link;
    const char *name;
    struct graph *graph; /* NULL while a config is only being checked */
    const struct node_spec *spec;
    const struct viola_layer *layer;
    const struct actor *actor;
    void *state;
    struct viola_child *children;
    size_t child_count;

    struct lasting *lasting;
    bool has_stray_writes;   /* see viola_set_stray_writes() */
    struct overlay *overlay; /* while it is open only for reading, for lack of space */
    int open_error;          /* of its last attempt to open */
    uint64_t opened_at;      /* by viola_now() */
    uint64_t epoch;          /* in a cluster, under which it was opened */

    struct store *store;         /* while it is open, if its layer has a schema */
    bool is_accepted;            /* the operator vouches for its disks, for one attempt to open */
    const char *accepted_member; /* and for this one's data */
    bool lacks_store;            /* it serves though its store does not */
    bool has_just_opened;
    bool is_fresh; /* formatted by the `init` in progress */

    enum condition condition;
    bool is_undecided; /* it is not open, and waits for `violactl accept` */
    bool is_closing;
    bool is_broken; /* it is open, but fails all requests until it has been opened again */
    bool was_to_leave, lacks_second, wants_reopening;
    bool needs_update;   /* it may be able to grow */
    bool is_written_off; /* nothing above depends on what it holds */
    bool must_reopen;    /* it has lost writes, which is made up for above */
    struct error reason; /* why it is not open */
    struct unverified unverified;

    uint64_t size;
    uint64_t proposed_size; /* by the callback that is running */
    bool has_own_size, is_rotational;
    uint32_t alignment, max_transfer, sector_size;
    uint64_t stripe_size;
    bool is_transparent, writes_back; /* set by `check`, as is the next */
    uint64_t heeded;
    struct span claim;
    struct backing backing;

    /* Each of these belongs to one sub-folder, whose state.h describes it. */
    struct node_io io;
    struct node_volumes volume;
    struct node_jobs job;
    struct node_secrets secrets;
    struct node_health health;
    struct node_identity id;
    struct node_before before;
    struct node_liens liens;
};

/* Runs the layer's `check`, and notes in the spec what that says. */
int node_check(struct node_spec *spec, struct error *error);

struct viola_node *node_create(struct graph *graph, const char *name);
void node_destroy(struct viola_node *node);

/* Gives a closed node its spec, and edges to the nodes that the spec names. */
void node_bind(struct viola_node *node, const struct node_spec *spec);

/* These leave the cause of a failure in `reason`. They may wait. */
int node_init(struct viola_node *node);
int node_open(struct viola_node *node);
int node_update(struct viola_node *node, const struct node_spec *spec);
int node_leave(struct viola_node *node);

/* Returns the result of the last flush. A node that is hung stays open. May wait. */
int node_close(struct viola_node *node);

/* Fails, with a reason, if a larger size would move data in a layer above. */
int node_may_grow(struct viola_node *node);

/* The state of a node whose opening has failed so. */
enum condition condition_after(int err);

/* Gives the node its child's reason for not being open, and returns the error for that. */
int node_fail_for_child(struct viola_node *node, const struct viola_node *child);

/* Whether it had this child before the `apply` in progress, or was not open then. */
bool node_had_child(const struct viola_node *node, const struct viola_node *child);

/* Whether `node` is `top` or lies beneath it. */
bool node_reaches(const struct viola_node *top, const struct viola_node *node);

/* Whether it is, or lies on, a sink across a network. */
bool node_is_remote(const struct viola_node *node);

/* An abandoned request may be inside it, so it cannot be closed. */
bool node_is_hung(const struct viola_node *node);

/* retry.c and reliance.c. These do not wait. */
void node_break(struct viola_node *node, const char *format, ...) PRINTF(2);
void node_write_off(struct viola_node *node, bool is_written_off);

/* The same for this node alone. */
void node_set_written_off(struct viola_node *node, bool is_written_off);
void node_forget_failed_flush(struct viola_node *sink);
bool node_must_reopen(const struct viola_node *node);

/* False for the edge to a member that is out, a spare, or a path that is not in use. */
bool edge_is_relied_on(const struct viola_child *edge);

/* Whether a flush has failed at or beneath it. */
bool node_has_lost_writes(const struct viola_node *node);

/* "ok", "degraded", "rebuilding", "missing", "blank", "locked", "standby" or "failed", and what is
 * wrong, or NULL. */
const char *node_state_name(const struct viola_node *node);
const char *node_problem(const struct viola_node *node);

/* Why the volume that it is, or any that it publishes, is refused; or NULL. */
const char *node_refusal(const struct viola_node *node, bool *is_total);

bool node_is_nearly_full(const struct viola_node *node);

/* What the operator should hear of though the node works as it should, or an empty text. */
struct error node_warning(const struct viola_node *node);

/* As in "write". */
const char *op_name(uint32_t op);

static inline bool node_has_init(const struct viola_node *node)
{
    return node->layer->init || node->spec->has_store;
}

/* A published volume has no children either. */
static inline bool node_is_sink(const struct viola_node *node)
{
    return !node->child_count && !node->volume.owner;
}

static inline bool node_is_open(const struct viola_node *node)
{
    return node->condition == NODE_OPEN;
}

/* The request path. All of these may wait. */
int node_submit(struct viola_node *node, const struct viola_request *request);
/* These take the child's own offsets, and the layer's. */
int edge_submit(struct viola_child *edge, const struct viola_request *request);
int window_submit(struct viola_child *edge, const struct viola_request *request);
int node_enter(struct viola_node *node, const struct viola_request *request);
int node_flush(struct viola_node *node);
int node_align(struct viola_node *node, const struct viola_request *request);
int node_dispatch(struct viola_node *node, const struct viola_request *request);

/* -ETIMEDOUT if it is abandoned: after `timeout`, unless that is zero, or by edge_give_up(). */
int edge_submit_within(struct viola_child *edge, const struct viola_request *request,
                       uint64_t timeout);
void edge_give_up(struct viola_child *edge);

/* The node whose data a link shows, or else the node itself. */
static inline struct viola_node *node_unlinked(struct viola_node *node)
{
    return node->volume.target ? node->volume.target : node;
}

uint64_t window_size(const struct window *window, uint64_t child_size);

static inline bool is_device_fault(int err)
{
    return err == -EIO || err == VIOLA_GONE || err == -ETIMEDOUT;
}

static inline bool op_changes_data(uint32_t op)
{
    return op == VIOLA_WRITE || op == VIOLA_ZERO || op == VIOLA_TRIM;
}

static inline bool op_has_payload(uint32_t op)
{
    return op == VIOLA_READ || op == VIOLA_WRITE;
}

/* `length` bytes of a request, starting `skip` bytes into it. */
static inline struct viola_request request_part(const struct viola_request *request, uint64_t skip,
                                                uint64_t length)
{
    struct viola_request part = *request;

    part.offset += skip;
    part.length = length;
    if (op_has_payload(request->op))
        part.data = (char *)request->data + skip;
    return part;
}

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

/* Returns once nothing is in flight. */
static inline void edge_hold(struct viola_child *edge)
{
    edge->is_held = true;
    while (edge->in_flight)
        wait_on(&edge->changed);
}
