/*
 * edit.h: compares a config with the last one that worked, before anything is opened or written.
 *
 * The check refuses an edit that a formatted node cannot follow, and an edit that lowers
 * protection. Where the check cannot be sure, the edit passes, and the labels decide when the node
 * opens.
 */
#pragma once

#include "graph/core/graph.h"

struct last_good {
    struct checked_config *checked; /* NULL if none is known */
    /* The nodes that have opened under that config, by name. Each has its `roles`, the `members`
     * that fill them, and the `least` size of a new member. See graph_list_opened(). */
    json_t *opened;
    bool is_running; /* those nodes are open now, so their disks cannot have been wiped */
};

/* Both calls block. `forced` has the names that `init --force` gives, or is NULL. */
int edit_check_node(const struct node_spec *spec, const struct last_good *last,
                    const json_t *forced, struct error *error);
int edit_check(const struct checked_config *checked, const struct last_good *last,
               const json_t *forced, struct error *error);

/* In a cluster only the owner can try an edit on the disks. So this fails if the config changes the
 * layout of a formatted node in a hierarchy that this host does not own. Does not wait. */
int edit_check_owned(const struct graph *graph, const struct checked_config *checked,
                     struct error *error);

/* Returns a hash of where the node's data starts: the path, and the layers in between. The hash can
 * be compared across configs. */
uint64_t spec_place(const struct node_spec *spec);

/* Whether two nodes, of any configs, show overlapping ranges of one disk from different starts. */
bool spec_is_shifted(const struct node_spec *spec, const struct node_spec *old);

/* force.c: finds what `violactl init --force` would overwrite. `forced` lists its arguments. */

/* Fails if an export of the running graph depends on storage that would be overwritten. */
int force_check_unused(const struct graph *graph, const struct checked_config *next,
                       const json_t *forced, struct error *error);

/* Lists the volumes and exports that would lose their data, as in "volume tank/db". */
json_t *force_list_losses(const struct graph *graph, const struct checked_config *next,
                          const json_t *forced);
