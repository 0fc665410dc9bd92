/*
 * store_hooks.h: all that the graph asks of a node's store. src/store/hooks.c registers the table.
 *
 * Hooks that return an int may wait.
 */
#pragma once

#include "graph/core/node.h"

/* The tail holds a store's unflushed commits. These marks decide if the next opening trusts it. */
enum tail_mark {
    TAIL_MARK_DOUBTED,   /* the next opening is to be as after a power cut */
    TAIL_MARK_LOST,      /* likewise, and clients have lost writes */
    TAIL_MARK_SUSPENDED, /* like DOUBTED, but only until RESUMED */
    TAIL_MARK_RESUMED,
};

struct store_status {
    uint64_t id; /* a hash of the UUID */
    bool has_tail, is_degraded, is_rebuilding;
    bool awaits_members; /* a retry may bring a member back */
};

struct store_hooks {
    /* The steps of a node's life. A failure leaves its cause in the node's `reason`. */
    int (*init)(struct viola_node *node);    /* formats the children, unless they are its own */
    int (*open)(struct viola_node *node);    /* recovers, and sets `node->store` and the windows */
    int (*update)(struct viola_node *node);  /* takes in children that have grown */
    void (*settle)(struct viola_node *node); /* a change of the graph has become final */
    int (*close)(struct viola_node *node, bool is_flushed);
    uint64_t (*size)(struct viola_node *node); /* see viola_common_size() */

    /* The request path. */
    int (*sync)(struct viola_node *node);  /* see viola_sync() */
    int (*flush)(struct viola_node *node); /* the store's part of a flush of the node */
    /* Before a write is acknowledged: waits until state-dir knows which members lack the write. */
    int (*await_record)(struct viola_node *node);
    /* Sends a request to a member that may be out, and drops the member if it fails. */
    int (*guard)(struct viola_child *edge, const struct viola_request *request);
    /* Answers a question about unverified blocks, or unlists those that a write has replaced. */
    int (*unverified)(struct viola_node *node, const struct viola_request *request);

    /* Members and lost writes. */
    bool (*relies_on)(const struct viola_child *edge); /* whether a guarded child is in use */
    /* Lists the members still in use that are no longer children. NULL follows the last. */
    struct viola_child *(*outgoing_member)(const struct viola_node *node, size_t index);
    /* Returns the interned node name in an open child's label, or NULL. May wait. */
    const char *(*read_owner)(struct viola_child *edge);
    void (*mark_tail)(struct viola_node *node, enum tail_mark mark);
    /* Like TAIL_MARK_LOST, for a closed node. With a `member`, only that one has lost writes. */
    int (*void_tail)(const char *node, const char *member, struct error *error);

    /* Health. */
    struct store_status (*status)(const struct viola_node *node);
    const char *(*problem)(const struct viola_node *node); /* NULL if there is none */
    void (*advise)(const struct viola_node *node, struct error *risk, struct error *fix);
};

extern const struct store_hooks *store_hooks;

/* All fields are zero for a node without an open store. */
static inline struct store_status node_store_status(const struct viola_node *node)
{
    return node->store ? store_hooks->status(node) : (struct store_status){0};
}
