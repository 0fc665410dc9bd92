/* checked_config.h: a config that has passed every check that needs no open disk. */
#pragma once

#include "base/backing.h"
#include "config/config.h"
#include "graph/plugin/plugin.h"

/* What a node gives its data. See protection.h. */
struct protection {
    unsigned survives; /* the loss of any so many disks */
    bool hides;        /* no disk gets plain text */
};

struct node_spec {
    const struct checked_config *checked;
    const struct node_config *config;
    const struct plugin *plugin;
    struct value *values;     /* one for each of the layer's keys */
    bool is_read_only;        /* by its own key, or because of what is beneath it */
    const char *backing_path; /* or NULL */
    struct backing backing;
    size_t metadata_index; /* of the child that `metadata` names, or zero */
    bool has_store, is_transparent, writes_back;
    bool has_changing_members;          /* its store can lose or gain some */
    struct viola_nodes members, spares; /* of the store, among the children */
    struct span claim;                  /* empty if unknown until it opens */
    uint64_t heeded;                    /* a hash of the other sections that it depends on */
    bool is_elastic;                    /* the number of its store's members can change */
    unsigned tolerated;                 /* it can lose any so many children */
    struct protection protection;
    const char *stands_in_for; /* the disk whose place it has taken, or NULL; see misplaced.h */
    /* A hierarchy is a set of connected nodes, and is known by its sinks. */
    const struct node_spec *first_sink, *next_sink;
    uint64_t sink_key; /* the same on every host, whatever the sink is called */
};

struct checked_config {
    struct config config;
    struct node_spec *nodes; /* in the order of config.nodes */
};

/* Both block. The first takes over the document's sources. */
int checked_config_build(struct document *document, struct checked_config **result,
                         struct error *error);
int checked_config_load(const char *path, struct checked_config **checked, struct error *error);

/* Blocks. From the document's own sections, and shared ones as document_save_part() gives them. */
int checked_config_join(const struct document *own, const json_t *shared,
                        struct checked_config **checked, struct error *error);
void checked_config_free(struct checked_config *checked);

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

/* A hash of the type and of the keys that decide which data the node shows. */
uint64_t spec_layout_hash(const struct node_spec *spec);

/* A VIOLA_REFUSES_STALE node that is `reader` or lies above it, or NULL. */
const struct node_spec *spec_refusing_stale(const struct node_spec *reader);

/* Refuses parents that would corrupt each other's data, or read it stale. */
int check_writers(const struct checked_config *checked, struct error *error);

/* hierarchy.c: links the sinks, and refuses what a cluster cannot own. */
int find_hierarchies(struct checked_config *checked, struct error *error);

/* The sink's own, or else the cluster's if it needs one. NULL if there is none. */
const char *spec_fence_command(const struct node_spec *sink);
