/* spec.h: what a checked config says about each node. A spec is known before the node opens. */
#pragma once

#include "base/backing.h"
#include "config/config.h"
#include "graph/plugin/plugin.h"

/* How well a node protects its data. See check/protection.h. */
struct protection {
    unsigned survives; /* how many disks can be lost, whichever they are */
    bool hides;        /* no disk gets plain text */
};

struct node_spec {
    const struct checked_config *checked;
    const struct node_config *config;
    const struct plugin *plugin;
    struct value *values;     /* one for each of the layer's keys */
    bool is_read_only;        /* by its own key, or because a child is */
    const char *backing_path; /* or NULL */
    struct backing backing;
    size_t metadata_index; /* of the child that `metadata` names, or zero */
    bool has_store, is_transparent, writes_back;
    bool has_changing_members;          /* the store can lose or gain members */
    bool is_elastic;                    /* even the number of members can change */
    struct viola_nodes members, spares; /* of the store, as ranges of the children */
    struct span claim;                  /* the range of its child that it uses; empty if unknown */
    uint64_t sections_hash;             /* of the other sections that the layer reads */
    unsigned tolerated;                 /* how many children can be lost, whichever they are */
    struct protection protection;
    size_t leak_index;         /* of a child that gets plain text by mistake, or zero */
    const char *stands_in_for; /* the disk whose place it has taken, or NULL; see misplaced.c */
    /* A hierarchy is a set of connected nodes. These pointers list its sinks. */
    const struct node_spec *first_sink, *next_sink;
    uint64_t sink_key; /* the same on every host, whatever the sink is called */
};

struct checked_config {
    struct config config;
    struct node_spec *nodes; /* in the order of config.nodes: children before their parents */
};

/* What a child is to its parent. The role decides whether the parent can do without the child. */
enum edge_role {
    EDGE_DATA,        /* a child that the parent always needs */
    EDGE_MEMBER,      /* holds data, and the parent's store unless there is a `metadata` node */
    EDGE_SPARE,       /* can replace a member */
    EDGE_METADATA,    /* the `metadata` node, which holds the store for the members */
    EDGE_SIDE_STORE,  /* holds a store that the parent can serve without, as a cache's fast node */
    EDGE_PATH,        /* one of several ways to the same disk */
    EDGE_DESTINATION, /* gets a copy of the first child, as in a `move` */
};

enum edge_role spec_role(const struct node_spec *spec, size_t index);

/* Whether the node's store lies on children with the role EDGE_SIDE_STORE. */
static inline bool spec_has_side_store(const struct node_spec *spec)
{
    return spec->members.first;
}

static inline const struct node_spec *spec_of(const struct checked_config *checked,
                                              const struct node_config *config)
{
    return &checked->nodes[config->index];
}

static inline const struct node_spec *spec_child(const struct node_spec *spec, size_t index)
{
    return spec_of(spec->checked, spec->config->children[index]);
}

static inline bool spec_has_flag(const struct node_spec *spec, enum viola_layer_flag flag)
{
    return spec->plugin->layer.flags & flag;
}

static inline bool export_is_read_only(const struct checked_config *checked,
                                       const struct export_config *export)
{
    return export->read_only || spec_of(checked, export->node)->is_read_only;
}

/* Returns the node with this name, or NULL. `checked` may be NULL. */
const struct node_spec *checked_config_find(const struct checked_config *checked, const char *name);

/* Returns a hash of the type and of the keys that decide which data the node shows. */
uint64_t spec_layout_hash(const struct node_spec *spec);

/* Returns the layer's VIOLA_REDUNDANCY key, or NULL. */
const struct viola_param *spec_redundancy_key(const struct node_spec *spec);

/* As spec_layout_hash(), but includes the VIOLA_REDUNDANCY key with this value, as labels do. */
uint64_t spec_label_hash(const struct node_spec *spec, uint64_t redundancy);

/* Returns a node with VIOLA_REFUSES_STALE that is `reader` or lies above `reader`, or NULL. */
const struct node_spec *spec_refusing_stale(const struct node_spec *reader);

/* Returns the sink's own `fence-command`, or the cluster's if the sink needs one, or NULL. */
const char *spec_fence_command(const struct node_spec *sink);
