/* traits.h: what a config says about its nodes and disks. No running node is asked. */
#pragma once

#include "sim/world.h"

struct traits {
    unsigned tolerance; /* the members that it can lose, whichever they are */
    bool is_redundant;
    bool needs_all_after_crash;
    bool is_thin;         /* it hands out space on demand, and can run out */
    bool can_lack_second; /* it serves all its data without its second child */
    bool uses_allocator;
};

/* Adds a config to the stages, and its sinks to the disks. Before the first life. */
int stages_add(struct checked_config *checked, struct error *error);

const struct traits *traits_of(const struct node_spec *spec);

/* Both give NULL if the stage has no such node or export. */
const struct node_spec *stage_find_node(size_t stage, const char *name);
const struct node_spec *stage_find_export(size_t stage, const char *name);

/* For a node without children. */
struct disk *disk_of(const struct node_spec *sink);

static inline const struct node_spec *child_of(const struct node_spec *spec, size_t index)
{
    return spec_of(spec->checked, spec->config->children[index]);
}

static inline bool is_metadata_child(const struct node_spec *spec, size_t index)
{
    return index && index == spec->metadata_index;
}

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define for_each_spec(item, plan)                                                                  \
    for (const struct node_spec *item = (plan)->nodes;                                             \
         item < (plan)->nodes + (plan)->config.node_count; item++)
/* NOLINTEND(bugprone-macro-parentheses) */
