/* apply.h: changes the running graph to match a new config, under load, all or nothing. */
#pragma once

#include "graph/change/plan.h"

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
