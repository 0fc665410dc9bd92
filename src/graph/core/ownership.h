/*
 * ownership.h: what it means for the graph that another host may take its disks.
 *
 * Invariants:
 *  - A node is open only while this host owns its whole hierarchy.
 *  - A reply goes out only if, after its request ended, the lease was live or the storage still
 *    took this host's epoch.
 *  - Every write is durable before its reply, so each opening can count as one after a power cut.
 */
#pragma once

#include "graph/core/graph.h"

#define STANDBY (-EREMOTE)   /* from opening a node: the hierarchy is not this host's */
#define DEPOSED (-ESHUTDOWN) /* from an export: the client must ask the next owner */

/* src/cluster implements it. */
struct cluster_hooks {
    uint64_t cluster;
    struct wait_queue changed;

    /* While it has, no other host can take anything. */
    bool (*has_lease)(void);
    /* The epoch under which the node may be open, or else zero and the reason. */
    uint64_t (*epoch_of)(const struct node_spec *spec, struct error *reason);
    /* Gives up the node's hierarchy. */
    void (*resign)(const struct viola_node *node, const char *reason);

    /* These wait for etcd as long as it takes, and fail only once every node is deposed. */
    int (*confirm)(void);
    json_t *(*load_note)(const char *name);
    int (*save_note)(const char *name, json_t *note, struct error *error);
};

/* NULL outside a cluster. */
extern struct cluster_hooks *cluster_hooks;

/* For what is left in run-dir: the boot, or in a cluster a value that no boot has. */
uint64_t boot_stamp(void);

/* Sets the node's epoch, or fails with STANDBY and a reason. */
int ownership_begin(struct viola_node *node);
bool ownership_has_ended(const struct viola_node *node);

/* For a node that has broken while no client's request was there to notice. */
void ownership_resign_if_broken(const struct viola_node *node);

/* Breaks every node of the hierarchy, or of the graph if that is NULL, and ends their clients. */
void ownership_depose(struct graph *graph, const struct node_spec *member, const char *reason);

/* Gives the result of a client's request on the node, or DEPOSED. May wait. */
int ownership_vouch(struct viola_node *node, int result);
