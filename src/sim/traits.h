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
    bool can_reshape; /* a new member lacks no data, and an old one can be evacuated */
};

/* Adds a config to the stages, and its sinks to the disks. Before the first life. */
int stages_add(struct checked_config *checked, struct error *error);

const struct traits *traits_of(const struct node_spec *spec);

/* Both give NULL if the stage has no such node or export. */
const struct node_spec *stage_find_node(size_t stage, const char *name);
const struct node_spec *stage_find_export(size_t stage, const char *name);

/* For a node without children. */
struct disk *disk_of(const struct node_spec *sink);

/* The one disk that holds all of the node's data, if no layer on the way has a store. Or NULL. */
struct disk *sole_disk_of(const struct node_spec *spec);

/* Whether the disk is the sole disk of a child in the node's `on`. */
bool is_member_disk(const struct node_spec *spec, const struct disk *disk);

/* Whether the node's section gives the key this value. */
bool key_is(const struct node_spec *spec, const char *key, const char *value);

/* Whether a layer above can do without the disk, or can repair corruption on it. That must hold in
 * each config that has been tried since the daemon last had time to rebuild. */
bool disk_is_redundant(const struct disk *disk);
bool disk_is_repairable(const struct disk *disk);

/* Whether the stage leaves out a disk of the one before, and names no replacement for it. */
bool stage_drops_disk(size_t stage);

static inline bool disk_is_in(const struct disk *disk, size_t stage)
{
    return disk->named_in & viola_bit(stage);
}

/* Whether, in this stage, a node that can reshape trades the disk for a new one. */
static inline bool disk_is_replaced_in(const struct disk *disk, size_t stage)
{
    return disk->replaced_in & viola_bit(stage);
}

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
