/* cluster.h: this daemon as one host of a cluster. docs/cluster.md has the rules and the keys. */
#pragma once

#include "graph/core/graph.h"

/* Applies the shared config to the graph. The caller holds `changing`. It must call cluster_claim()
 * before it changes anything. May wait. */
typedef int config_follower(const json_t *shared, uint64_t revision, struct error *error);

/* Call this before the graph opens. The host owns nothing at first. Blocks. */
int cluster_prepare(const struct cluster_settings *settings, struct graph *graph,
                    struct error *error);

void cluster_start(const char *run_dir, config_follower *follow);

/* Makes the cluster review what this host owns, since nodes may have opened or closed. */
void cluster_wake(void);

/* Whether this host is in the cluster, and etcd has recently renewed its lease. */
bool cluster_has_lease(void);

/* From now on nothing is claimed, and nothing waits for etcd. */
void cluster_begin_to_stop(void);

/* For `status`: adds "cluster", and each node's "owner" and "epoch". */
void cluster_describe(json_t *status);

/* The rest may wait. */

/* Waits up to 10 s until this host has taken up what the previous process owned. */
void cluster_await_start(void);

/* Call this with the graph closed. Other hosts can then take over at once. */
void cluster_leave(bool was_closed_cleanly);

/* Returns once that host serves the node's hierarchy. */
int cluster_hand_over(const struct node_spec *spec, const char *host, struct error *error);

/* What an `apply` is to do with the cluster's config. */
struct publication {
    json_t *current;   /* the value in etcd, or NULL */
    json_t *next;      /* the value to publish, or NULL to keep `current` */
    uint64_t revision; /* of `current`, and once it is published, of `next` */
};

/* Decides whether the shared sections of the document need to be published. */
int publication_prepare(struct publication *publication, const struct document *document,
                        bool is_forced, struct error *error);

/* Takes the sinks that a config adds to this host's hierarchies. With `takes_free`, it also takes
 * the hierarchies that nobody owns. Fails if the config would join the hierarchies of two owners.
 */
int cluster_claim(const struct checked_config *checked, uint64_t revision, bool takes_free,
                  struct error *error);

int publication_commit(struct publication *publication, struct error *error);

/* The graph now has that revision of the config. Does not wait. */
void cluster_set_applied(uint64_t revision);

/* Waits for the other hosts to apply the config, and puts `current` back if a host refuses. The
 * caller must not hold `changing`. */
int publication_await(const struct publication *publication, struct error *error);
void publication_free(struct publication *publication);
