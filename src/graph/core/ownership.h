/*
 * ownership.h: in a cluster, another host may take over the graph's disks.
 *
 * Invariants:
 *  - A node is open only while this host owns its whole hierarchy.
 *  - A reply goes out only if, after its request ended, the lease was live or the storage still
 *    accepted this host's epoch.
 *  - Every write is durable before its reply, so each opening can be treated as after a power cut.
 */
#pragma once

#include "graph/core/graph.h"

#define STANDBY (-EREMOTE)     /* from opening a node: the hierarchy is not this host's */
#define NOT_OWNER (-ESHUTDOWN) /* from an export: the client must ask the next owner */

/* src/cluster implements it. */
struct cluster_hooks {
    uint64_t cluster;
    struct wait_queue changed;

    /* While this host has its lease, no other host can take anything. */
    bool (*has_lease)(void);
    /* Returns the epoch under which the node may be open, or else zero and the reason. */
    uint64_t (*epoch_of)(const struct node_spec *spec, struct error *reason);
    /* Gives up the node's hierarchy. */
    void (*resign)(const struct viola_node *node, const char *reason);

    /* The last three wait for etcd until they succeed, or until this host owns nothing. */
    int (*confirm)(void);
    json_t *(*load_note)(const char *name);
    int (*save_note)(const char *name, json_t *note, struct error *error);
};

/* NULL outside a cluster. */
extern struct cluster_hooks *cluster_hooks;

/* Returns the stamp for files in run-dir. That is the boot's id, but in a cluster a value that no
 * boot has, so that a later process never trusts the file. */
uint64_t boot_stamp(void);

/* Sets the node's epoch, or fails with STANDBY and a reason. */
int ownership_begin(struct viola_node *node);
bool ownership_has_ended(const struct viola_node *node);

/* Gives up the hierarchy of a broken node, in case no client's request has noticed. */
void ownership_resign_if_broken(const struct viola_node *node);

/* Breaks the hierarchy of `member`, or all nodes for NULL, and disconnects their clients. */
void ownership_revoke(struct graph *graph, const struct node_spec *member, const char *reason);
