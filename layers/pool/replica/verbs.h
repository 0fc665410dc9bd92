/* verbs.h: what replication adds to the pool: its verbs, and its part in opening and deleting. */
#pragma once

#include "../pool.h"

int replica_open(struct pool *pool);
void replica_close(struct pool *pool);

/* Fails if replication needs the version. With force, it ends the volume's replication instead. */
int replica_allow_delete(struct pool *pool, const struct version *version, bool is_forced);

struct replica_arguments {
    const char *volume, *uri;
    uint64_t every, rate;
};

struct replica_row {
    const char *volume, *role, *uri, *snapshot, *error;
    uint64_t lag, every, rate, sent;
};

int run_replicate(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_unreplicate(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_receive(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_promote(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_replicas(struct viola_node *node, struct viola_job *job, const void *unused);
