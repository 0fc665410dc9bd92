/* plan.h: the steps from the running graph to a new config. Planning changes nothing. */
#pragma once

#include "graph/core/graph.h"

enum action {
    ACTION_KEEP,   /* stays open; its live keys and its edges may change */
    ACTION_ADD,    /* is not in the running graph */
    ACTION_REOPEN, /* is closed, if it is open, and opened with the new spec */
};

struct step {
    const struct node_spec *spec;
    struct viola_node *node; /* NULL until an added node has been created */
    enum action action;
    uint64_t identity;   /* predicted */
    bool must_open;      /* the node is new, or was open */
    bool is_dispensable; /* no parent needs the node */
    bool is_isolated;    /* is added and touches no running node, so it can open first */
    bool is_disturbed;   /* a node or edge at or beneath it changes */
};

struct plan {
    struct graph *graph;
    const struct checked_config *checked;
    struct step *steps; /* in the order of the checked config's nodes */
    size_t step_count;
};

void plan_create(struct plan *plan, struct graph *graph, const struct checked_config *checked);
void plan_free(struct plan *plan);

/* Both return NULL if the new config lacks that name. */
struct step *plan_find_step(const struct plan *plan, const char *name);
const struct export_config *plan_find_export(const struct plan *plan, const char *name);

static inline struct step *plan_step_of(const struct plan *plan, const struct node_config *config)
{
    return &plan->steps[config->index];
}

/* Whether an edge that is to lead to `target` must be held and drained. */
bool plan_swaps_edge(const struct plan *plan, const struct viola_child *edge,
                     const struct node_config *target);

/* Whether the plan takes the node out of its place, so that its layer's `leave` must be called. */
bool plan_takes_out(const struct plan *plan, const struct viola_node *node);

/* Returns why the export's clients could not go on, as in "would be removed"; or NULL. */
const char *plan_harm_to(const struct plan *plan, const struct export *export);

/* Passes one line for each change to graph_print(), and returns the number of lines. */
size_t plan_describe(const struct plan *plan);

/* apply.c: changes the running graph to match a new config, under load, all or nothing. */

struct apply_options {
    bool initializes; /* each layer's `init` runs before it opens */
    /* Called while clients are still held. A failure undoes the change. May wait. */
    int (*before_commit)(const struct checked_config *checked, struct error *error);
    bool keeps_configs; /* the caller frees the old config */
    bool is_forced;
};

/* Carries out a plan for `checked`, which the graph takes over on success. Exports whose clients
 * could not go on are retired. The caller holds `changing`. May wait. */
int graph_apply(struct plan *plan, struct checked_config *checked,
                const struct apply_options *options, struct error *error);
