/* apply.h: moving the running graph to a checked config, under load, all or nothing. */
#pragma once

#include "graph/change/plan.h"

struct apply_options {
    bool initializes; /* each layer's `init` runs before it opens */
    /* Called while clients are still held. A failure takes the change back. May wait. */
    int (*before_commit)(const struct checked_config *checked, struct error *error);
    bool keeps_configs; /* the caller frees the old one */
    bool is_forced;
};

/* Before a step that cannot be undone: an `apply` in progress will then not be taken back. The
 * caller holds `noting`. May wait. */
int graph_make_final(struct graph *graph, struct error *error);

/* Carries out a plan for `checked config`, which the graph takes over on success. Exports that the
 * plan harms are retired. The caller holds `changing`. May wait. */
int graph_apply(struct plan *plan, struct checked_config *checked,
                const struct apply_options *options, struct error *error);
