/* jobs.h: the background jobs that free deleted versions, move blocks and check the maps. */
#pragma once

#include "../pool.h"

/* Each starts its job if there is work for it. */
void reclaim_start(struct pool *pool);
void evacuate_start(struct pool *pool);

/* Has both of those started again in a while, after a failure. */
static inline void retry_jobs_later(struct pool *pool)
{
    pool->retry_at = viola_now() + RETRY_INTERVAL;
    viola_jobs_wake(pool->node);
}

/* Tells the engine how to defragment the pool, and whether to do so by itself. */
void defragment_configure(struct pool *pool);

int scrub_run(struct viola_node *node, struct viola_job *job);

/* A merge takes a dead version with at most one child out of the tree. */
bool merge_is_possible(struct version *version);
int merge_version(struct pool *pool, struct viola_job *job, struct version *dead);
