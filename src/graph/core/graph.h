/* graph.h: the running nodes and exports. */
#pragma once

#include "base/json.h"
#include "graph/core/node.h"
#include "runtime/credit.h"

/* A killed process keeps its disks locked until its last writes have landed. */
#define LOCK_PATIENCE (10 * VIOLA_SECOND)

/* What clients connect to. One that is removed or remapped is retired, and freed with its last
 * client. */
struct export
{
    struct link link;
    const char *name;
    uint64_t serial;                    /* differs from that of the export which it replaced */
    const struct export_config *config; /* NULL once retired */
    struct viola_child edge;            /* its `size` is the one that clients are told */
    size_t clients;
    size_t admissions;      /* of those, the ones that are still being checked */
    uint64_t tickets, turn; /* of the requests that have waited at the edge; equal if none does */
    uint64_t losses;        /* when it last settled */
    struct usage inside;    /* what its clients have in flight */
    struct counters counters;
    struct statistics statistics;
    bool is_doomed;        /* an apply in progress will retire it */
    bool is_from_wildcard; /* a wildcard's, for one volume, made when a client asks for that */
    bool is_refused;       /* its volume is bound by a lien */
    bool has_lapsed_liens; /* its volume may have, until the first write */
};

struct graph {
    struct checked_config *checked;
    struct list nodes; /* children before their parents */
    struct list exports;
    struct mutex changing;     /* held by whatever opens or closes nodes */
    struct wait_queue changed; /* woken after each change */
    uint64_t lock_deadline;    /* until when an open waits for a disk's lock */

    /* Of the disks on which a flush has failed, whether or not they are here now. */
    uint64_t *failed_identities;
    size_t failed_count;
    /* The id of a store, for each time that it has opened without writes that it had taken. */
    uint64_t *losses;
    size_t loss_count;

    struct mutex noting;     /* held while liens are read or changed */
    struct change *change;   /* the `apply` that can still be taken back */
    bool has_news;           /* a volume that the config names has come, gone or grown */
    uint64_t news_count;     /* how often that has happened */
    bool has_unsaved_losses; /* `on_lost_writes` has not heard of a change in either list */
    bool is_starting;        /* the remote hierarchies have not been tried yet */
    bool defers_remote;      /* what lies on a remote sink is not opened yet */
    json_t *deferred;        /* nor are the sinks with these names, nor what needs them */
    bool is_only_opening;    /* whoever holds `changing` closes nothing that is not held */
    bool is_on_trial;        /* the release that ran before may open it again */
    bool is_restarting;      /* `violactl restart` is closing it, or opening it again */
    bool is_applying, is_initializing;
    bool may_remap;       /* during `apply --force` */
    const json_t *forced; /* during init: names of nodes that may be formatted though not blank */

    /* Set by the owner. Notes go to the log if `note` is NULL. */
    void (*note)(void *context, const char *line);
    void *note_context;
    void (*on_retire)(struct export *export);                              /* its clients must go */
    int (*check_unused)(const struct export *export, struct error *error); /* may wait */
    void (*on_retry_wanted)(void);
    void (*on_stir)(void); /* the health of a node may have changed */
    void (*on_event)(const char *kind, const char *node, const char *state, const char *text);
    void (*on_lost_writes)(void); /* either list has changed; may wait */
};

struct viola_node *graph_find_node(const struct graph *graph, const char *name);

/* The empty name finds the default export. */
struct export *graph_find_export(const struct graph *graph, const char *name);

/* What a client gets by that name: never a wildcard, but one of its volumes. */
struct export *graph_offer_export(struct graph *graph, const char *name);

/* The same for a client that arrives, once the first says so. The second may wait. */
bool graph_can_admit(const struct graph *graph, const char *name);
struct export *graph_admit_to_export(struct graph *graph, const char *name);

/* Whether `init --force` names it. */
bool node_is_forced(const struct viola_node *node);

/* Whether opening it is put off until clients are being served. */
bool node_is_deferred(const struct viola_node *node);

void graph_note(struct graph *graph, const char *format, ...) PRINTF(2);

/* For the operator's list of events. `kind` and `state` are static, and `node` may be empty. */
void graph_event(struct graph *graph, const char *kind, const char *node, const char *state,
                 const char *format, ...) PRINTF(5);

static inline void graph_stir(const struct graph *graph)
{
    if (graph && graph->on_stir)
        graph->on_stir();
}

/* Zero if requests are not timed. */
static inline uint64_t graph_start_timing(const struct graph *graph)
{
    return graph->checked->config.settings.statistics ? viola_now() : 0;
}

/* The rest may wait. Callers of the graph_ functions hold `changing`. */

/* Takes over the checked config and opens all that can be opened. */
void graph_open(struct graph *graph, struct checked_config *checked);

/* Opens what is not open or has broken, and lets growth travel up. Tells whether it did any. */
bool graph_retry(struct graph *graph);

/* Whether graph_retry() should be called from time to time. These two do not wait. */
bool graph_needs_retry(const struct graph *graph);
void graph_ask_for_retry(struct graph *graph);

/* Opens it and what lies beneath it, as far as they will. */
void node_open_with_children(struct viola_node *node);

/* Whether `node` is `top`, or lies beneath it through edges that are relied on. Does not wait. */
bool node_depends_on(const struct viola_node *top, const struct viola_node *node);

/* Drains and closes the node and all above it, for graph_retry() to open again. */
void graph_close_above(struct viola_node *node);

/* For an empty graph: takes over the checked config and runs each layer's `init`, opening only what
 * that needs. */
int graph_initialize(struct graph *graph, struct checked_config *checked, struct error *error);

/* Both return the first failure of a flush. Closed nodes can be opened again by graph_retry(). */
int graph_flush(struct graph *graph, struct error *error);
int graph_close(struct graph *graph, struct error *error);

/* After graph_close(), with no clients left. It frees nothing while a node that hung is open. */
void graph_free(struct graph *graph);

/* settle.c. The first records the shape that the graph now has as the one to preserve. */
void graph_settle(struct graph *graph);
void graph_release(struct graph *graph); /* every edge that is held */
void edge_settle(struct viola_child *edge);
void graph_log_failures(struct graph *graph);

/* Whether the edge's parent would see through `target` what it saw when the graph last settled. */
bool edge_is_preserved(const struct viola_child *edge, const struct viola_node *target);

/* secret.c: after the graph has settled. */
void graph_keep_secrets(struct graph *graph);

struct export *export_create(struct graph *graph, const struct export_config *config);
void export_settle(const struct graph *graph, struct export *export);
void export_retire(struct graph *graph, struct export *export);
void export_add_client(struct export *export);
void export_remove_client(struct export *export);
int export_submit(struct export *export, const struct viola_request *request);

/* The node that tells what has changed in the export, or NULL. */
struct viola_node *export_tracker(const struct export *export);

/* An extents request for what has changed since a mark. */
int export_describe_changes(struct export *export, const struct viola_request *request,
                            const char *mark);

/* The node that its config names. */
static inline struct viola_node *export_base(const struct export *export)
{
    return export->is_from_wildcard ? export->edge.node->volume.owner : export->edge.node;
}

/* What a client relies on, for a later process to check: the export's name, data and size. */
json_t *export_save_view(const struct export *export, bool is_read_only);

/* The export, if a client with that view can go on with it. Otherwise NULL, and the reason. */
struct export *export_find_view(struct graph *graph, const json_t *view, struct error *error);

static inline bool export_is_serving(const struct export *export)
{
    return export->config && export->edge.is_serving && !export->is_refused;
}

/* identity.c */
uint64_t identity_of(const struct node_spec *spec, const struct backing *backing,
                     const uint64_t *child_identities, size_t child_count);

/* How many of the spec's children decide which data the node shows. `node` may be NULL. */
size_t identifying_children(const struct node_spec *spec, const struct viola_node *node);

/* Sets the identity and the fingerprint, from those of the children. */
void node_identify(struct viola_node *node);

/* Mixes the node's offset and variant, if any, into a hash. The result is stored on disks. */
uint64_t node_twist(const struct viola_node *node, uint64_t beneath);

/* Unlike the fingerprint, it outlasts a boot and a longer `concat`, but not a `move`. */
uint64_t node_lasting_name(const struct viola_node *node);

/* A hash of the RAM files at or beneath the node, or zero if there are none. */
uint64_t node_ram_hash(const struct viola_node *node);

/* loss.c. It does not wait. */
void node_lose_unflushed(struct viola_node *node);

/* The same for the stores above that may have been closed since a crash. May wait. */
int node_void_tails_above(const struct viola_node *node, struct error *error);

/* For a store that opens without writes that it had taken. It tells those above. May wait. */
int node_record_loss(struct viola_node *node);

/* How often the node's clients have lost writes. */
uint64_t node_count_losses(const struct viola_node *node);
