/*
 * edit.h: judges a config against the last one that worked, before anything is opened or written.
 *
 * It refuses an edit that a formatted node cannot follow, and one that lowers protection. Where it
 * cannot be sure, the edit passes, and the labels decide when the node opens.
 */
#pragma once

#include "graph/core/graph.h"

struct last_good {
    struct checked_config *checked; /* NULL if none is known */
    /* The nodes that have opened under it, by name, each with the `roles` that it has, the
     * `members` that fill them, and the `least` size of a new one. */
    json_t *opened;
    bool is_running; /* those nodes are open now, so their disks cannot have been wiped */
};

/* For `opened`. It does not wait. */
json_t *graph_list_opened(const struct graph *graph);

/* `forced` has the names that `init --force` gives, or is NULL. Both block. */
int edit_check_node(const struct node_spec *spec, const struct last_good *last,
                    const json_t *forced, struct error *error);
int edit_check(const struct checked_config *checked, const struct last_good *last,
               const json_t *forced, struct error *error);

/* In a cluster only the owner can try an edit on the disks. Fails if the checked config changes the
 * layout of a formatted node in a hierarchy that this host does not own. It does not wait. */
int edit_check_owned(const struct graph *graph, const struct checked_config *checked,
                     struct error *error);

/* The node of this name, or NULL. `checked config` may be NULL. */
const struct node_spec *checked_config_find(const struct checked_config *checked, const char *name);

/* Equal for two nodes, of any configs, whose data starts at the same place of the same path. */
uint64_t spec_place(const struct node_spec *spec);

/* Whether two nodes, of any configs, show overlapping ranges of one disk from different starts. */
bool spec_is_shifted(const struct node_spec *spec, const struct node_spec *old);
