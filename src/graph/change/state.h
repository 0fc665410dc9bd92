/* state.h: what a change of the graph must know about a node. */
#pragma once

#include "base/util.h"

/* The identity that a node has inherited by taking over another node's data. */
struct alias {
    uint64_t identity, fingerprint;
    bool is_set;
};

/* Two nodes that show the same data have the same identity and fingerprint. See identity.c. */
struct node_identity {
    uint64_t identity, fingerprint;
    struct alias alias, twin_alias; /* set by the store, and by a lien */
    uint64_t native;                /* without either alias */
    uint64_t formatted_layout;      /* in the labels of a store whose members can change, or zero */
    uint64_t own, variant;          /* set by its layer, or zero */
    uint64_t ram_id;                /* of the RAM file that it has open, or zero */
    bool has_ram;                   /* a RAM file exists under its name */
};

/* The node as it was before the change in progress. */
struct node_before {
    uint64_t size;
    bool was_closed;
    bool was_blank; /* the `init` in progress has formatted the node */
    size_t settled_child_count;
    uint64_t *children; /* their identities, while an apply reopens the node */
    size_t child_count;
};
