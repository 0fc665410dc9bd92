/* config.h: a whole config, with its names resolved. The keys of layers are still text. */
#pragma once

#include "config/allow.h"
#include "config/cluster.h"

#define CONFIG_MAX_DEPTH 32
#define ANY_DEVICE (-1)

struct link_key {
    const char *key;
    struct viola_nodes nodes;
};

struct node_config {
    const struct section *section;
    const char *name;
    const char *on, *fence_command;
    bool read_only, allow_stale, allow_weaker;
    bool is_link; /* the node has no section, and stands for a published node */
    struct node_config **children;
    size_t child_count;
    size_t on_count; /* the children after these are named by the keys in `links` */
    struct link_key *links;
    size_t link_count;
    size_t parent_count; /* of nodes */
    bool is_unused;      /* no node or export lies on it */
    size_t index;        /* in `nodes` */
    unsigned height;     /* 1 for a node without children */
};

/* The values of `single-writer`, from the most open to the strictest. */
enum sharing {
    SHARING_UNSET,
    SHARING_ALL_WRITE,
    SHARING_OTHERS_READ,
    SHARING_OTHERS_REFUSED,
};

struct export_config {
    const struct section *section;
    const char *name, *on, *description, *device;
    int device_index; /* or ANY_DEVICE */
    bool read_only, allow_stale, is_default, write_cache;
    const char *single_writer; /* as it is written */
    enum sharing sharing;
    bool is_wildcard; /* it serves what its node publishes */
    struct rules rules;
    const char *allow; /* only a target for the table of keys */
    const struct node_config *node;
};

struct config {
    struct document document;
    struct settings settings;
    struct cluster_settings cluster;
    struct node_config **nodes; /* children before their parents */
    size_t node_count;
    struct export_config *exports;
    size_t export_count;
};

/* The keys that every layer has. */
extern const struct viola_param *const node_keys;

/* Whether the value may hold a password, and must not be shown or copied. `params` is the
 * layer's. */
bool key_is_secret(const struct viola_param *params, const char *key);

/* A type's keys, or NULL if it is unknown. Some of them may name nodes. */
typedef const struct viola_param *keys_of_type(const struct settings *settings, const char *type);

/* Builds the config from `document.sources`. Free it after a failure too. */
int config_parse(struct config *config, keys_of_type *keys_of, struct error *error);
void config_free(struct config *config);

/* The [export] section with this name, or NULL. */
const struct export_config *config_find_export(const struct config *config, const char *name);

/* From "/dev/nbdN" or "auto". */
int parse_device(const char *text, int *index, struct error *error);

/* The line of the key `on`, or else of the section's header. */
struct origin origin_of_children(const struct section *section);

/* sharing.c: what `single-writer` means for a node that has several exports. */

/* Sets `sharing` from the key. */
int sharing_parse(struct export_config *export, struct error *error);

/* The rule for clients that reach the named node through `route`. Never SHARING_UNSET. */
enum sharing sharing_of(const struct config *config, const struct export_config *route,
                        const char *node);

/* An export of the node with a writable device, or NULL. Exports that do not share are
 * preferred. */
const struct export_config *sharing_find_device(const struct config *config, const char *node);
