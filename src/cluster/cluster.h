/* cluster.h: this daemon as one host of a cluster. docs/cluster.md has the rules and the keys. */
#pragma once

#include "graph/core/graph.h"

/* Moves the graph to the shared config, which is an item's value. It holds `changing`, and calls
 * cluster_claim() before it changes anything. May wait. */
typedef int config_follower(const json_t *shared, uint64_t revision, struct error *error);

/* Before the graph opens, which then owns nothing. Blocks. */
int cluster_prepare(const struct cluster_settings *settings, struct graph *graph,
                    struct error *error);

void cluster_start(const char *run_dir, config_follower *follow);

/* Nodes may have opened or closed. */
void cluster_stir(void);

/* Whether it is in the cluster, and etcd has just said so. */
bool cluster_has_lease(void);

/* From now on nothing is claimed, and nothing waits for etcd. */
void cluster_begin_to_stop(void);

/* For `status`: adds "cluster", and each node's "owner" and "epoch". */
void cluster_describe(json_t *status);

/* The rest may wait. */

/* Until it has taken up what the process before it owned, or for 10 s. */
void cluster_await_start(void);

/* With the graph closed: other hosts take over at once. */
void cluster_leave(bool was_closed_cleanly);

/* Returns once that host serves the node's hierarchy. */
int cluster_hand_over(const struct node_spec *spec, const char *host, struct error *error);

/* What an `apply` is to do with the cluster's config. */
struct publication {
    json_t *current;   /* the value in etcd, or NULL */
    json_t *next;      /* NULL if that is to stay */
    uint64_t revision; /* of `current`, and once it is published, of `next` */
};

/* Decides whether the document's shared part is news. */
int publication_prepare(struct publication *publication, const struct document *document,
                        bool is_forced, struct error *error);

/* Takes the sinks that a checked config adds to this host's hierarchies, and with `takes_free` the
 * hierarchies that nobody owns. Fails if it would join those of two owners. */
int cluster_claim(const struct checked_config *checked, uint64_t revision, bool takes_free,
                  struct error *error);

int publication_commit(struct publication *publication, struct error *error);

/* The graph now has that revision of the config. Does not wait. */
void cluster_set_applied(uint64_t revision);

/* Waits for the other hosts, without `changing`. If one refuses, it puts `current` back. */
int publication_await(const struct publication *publication, struct error *error);
void publication_free(struct publication *publication);
