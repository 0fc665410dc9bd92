/*
 * graph.h: the running nodes and exports.
 *
 * Invariants:
 *  - Only the fiber that holds `changing` opens, closes or rewires nodes.
 *  - In the list of nodes, children come before their parents.
 */
#pragma once

#include "graph/core/node.h"
#include "runtime/credit.h"

/* How long to wait for a disk's lock. A killed process holds it until its writes have landed. */
#define LOCK_PATIENCE (10 * VIOLA_SECOND)

/* What clients connect to. An export that is removed, or would show other data, is retired: it
 * leaves the graph at once, and is freed when its last client has gone. */
struct export
{
    struct link link;
    const char *name;
    uint64_t serial;                    /* tells it from an earlier export of the same name */
    const struct export_config *config; /* NULL once retired */
    struct viola_child edge;            /* clients are told `edge.size` */
    size_t clients;
    size_t admissions;      /* how many of the clients are still being checked */
    uint64_t tickets, turn; /* keep requests that wait at the edge in order; equal if none waits */
    uint64_t losses;        /* node_count_losses() after the last change */
    struct usage inside;    /* what the clients have in flight */
    struct counters counters;
    struct statistics statistics;
    bool is_retiring;      /* the change in progress will retire the export */
    bool is_from_wildcard; /* made for one volume of a wildcard export, when a client asked */
    bool is_refused;       /* a bound lien forbids serving that volume */
    bool has_lapsed_liens; /* that volume may have liens to drop before the first write */
};

/* The daemon opens local nodes first, so that a server that is down holds up no local client. */
enum startup {
    STARTUP_DONE,
    STARTUP_LOCAL,  /* nodes on remote sinks are not opened yet */
    STARTUP_REMOTE, /* those nodes are being tried for the first time */
};

struct graph {
    struct checked_config *checked;
    struct list nodes, exports;
    struct mutex changing;
    struct wait_queue changed; /* woken after each change */
    uint64_t lock_deadline;    /* until when opening a disk waits for its lock */
    struct mutex lien_lock;    /* held while liens are read or changed */

    /* The identities of the disks on which a flush has failed, including those now absent. */
    uint64_t *failed_identities;
    size_t failed_count;
    /* A store's id, once for each time that the store has opened without writes it had taken. */
    uint64_t *losses;
    size_t loss_count;
    bool has_unsaved_losses; /* either list has changed since the last `on_lost_writes` */

    bool has_volume_changes; /* a named volume has come, gone or grown, or a node must reopen */
    uint64_t volume_change_count; /* how often that has happened */

    /* How far the daemon has started. */
    enum startup startup;
    json_t *deferred;   /* names of sinks that are opened only once clients are being served */
    bool is_on_trial;   /* a new release is being tried, and the old one may open the graph again */
    bool is_restarting; /* `violactl restart` is closing the graph, or opening it again */

    /* What the holder of `changing` is doing. */
    bool is_only_opening; /* it closes nothing more, so clients may be admitted */
    bool is_applying, is_initializing;
    bool may_remap;        /* `apply --force` */
    const json_t *forced;  /* `init --force`: names of nodes to format though they are not blank */
    struct change *change; /* the `apply` in progress, while it can still be undone */
    /* Call this, with `lien_lock` held, before a step that rules out the undo. May wait. */
    int (*make_final)(struct change *change, struct error *error);

    /* Set by the program that runs the graph. */
    void (*print)(void *context, const char *line); /* gets graph_print(); NULL means the log */
    void *print_context;
    void (*on_retire)(struct export *export);                              /* its clients must go */
    int (*check_unused)(const struct export *export, struct error *error); /* may wait */
    void (*on_retry_wanted)(void);
    void (*on_health_change)(void); /* the health of a node may have changed */
    void (*on_event)(const char *kind, const char *node, const char *state, const char *text);
    void (*on_lost_writes)(void); /* `failed_identities` or `losses` has changed; may wait */
};

struct viola_node *graph_find_node(const struct graph *graph, const char *name);

/* The empty name finds the default export. */
struct export *graph_find_export(const struct graph *graph, const char *name);

/* Finds an open volume by its whole name, as in "tank/db". */
struct viola_node *graph_find_volume(const struct graph *graph, const char *name);

/* Finds an open volume by the name that its owner gave it, as in "db". */
struct viola_node *node_find_volume(struct viola_node *node, const char *name);

/* Like node_find_volume(), but also finds the volumes of a closed owner. */
struct viola_node *node_find_any_volume(const struct viola_node *owner, const char *name);

/* Whether `init --force` names the node. */
bool node_is_forced(const struct viola_node *node);

/* Whether opening the node is put off until clients are being served. */
bool node_is_deferred(const struct viola_node *node);

/* Asks the program to call graph_retry() soon. */
void graph_ask_for_retry(struct graph *graph);

/* Adds a line to the output of the operator's command, or else to the log. */
void graph_print(struct graph *graph, const char *format, ...) PRINTF(2);

/* Adds to the operator's list of events. `kind` and `state` are static, and `node` may be empty. */
void graph_event(struct graph *graph, const char *kind, const char *node, const char *state,
                 const char *format, ...) PRINTF(5);

static inline void graph_health_changed(const struct graph *graph)
{
    if (graph && graph->on_health_change)
        graph->on_health_change();
}

/* Returns the node that the export's config names. */
static inline struct viola_node *export_base(const struct export *export)
{
    return export->is_from_wildcard ? export->edge.node->volume.owner : export->edge.node;
}

static inline bool export_is_serving(const struct export *export)
{
    return export->config && export->edge.is_serving && !export->is_refused;
}
