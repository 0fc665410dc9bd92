/* job.h: a node's background jobs and verbs. */
#pragma once

#include "graph/core/node.h"

struct verb_call {
    const char *name;
    const char *const *words;
    size_t word_count;
    const char *directory;             /* where relative paths start */
    const struct viola_secret *secret; /* or NULL */
    json_t *result;                    /* gets "rows" */
    const char *asks;                  /* set if the verb must be run again with a secret */
    bool starts_with_target;           /* the first word is the name of the node or of its volume */
    bool is_forced;
};

struct viola_job {
    struct link link;
    struct viola_node *node;
    const char *name;
    int (*run)(struct viola_node *node, struct viola_job *job); /* NULL for a verb */
    uint64_t done, total, done_at_start;
    uint64_t started_at, step_started_at, requests_seen;
    bool must_stop, is_listed, is_engines, is_woken;
    bool is_deferred; /* a chore that puts its work off, unless someone waits for it */
    bool is_hastened; /* someone does; the chore clears this when it has caught up */

    struct fiber *fiber;
    struct error reason; /* see node_reason() */

    const struct viola_verb *verb;
    struct verb_call *call;
    json_t *rows;
    bool has_more_rows;
};

/* Returns where the running fiber puts the cause of a failure. Each job and verb has a place of its
 * own, so that two which run at once do not report each other's. Other fibers use the node's. */
struct error *node_reason(const struct viola_node *node);

void job_enlist(struct viola_node *node, struct viola_job *job);
void job_delist(struct viola_job *job);

/* Like viola_job_start(), for the engine. `status` goes on showing the last job's failure. */
void node_start_own_job(struct viola_node *node, const char *name,
                        int (*run)(struct viola_node *node, struct viola_job *job));

/* Marks the node as closing, asks all its jobs to stop, and waits until they have. */
void jobs_stop(struct viola_node *node);

bool node_has_jobs(const struct viola_node *node);

/* Has a chore do now what it has put off, and lists it meanwhile. */
void job_hasten(struct viola_job *job);

/* Hastens the node's deferred chore once its other jobs have ended. Returns whether it has. */
bool jobs_hasten(struct viola_node *node);

/* For `status`: the background jobs, with their progress. */
json_t *jobs_describe(const struct viola_node *node);
json_t *job_describe(const struct viola_job *job);

/* Fails with VERB_MISUSED for an unknown verb or wrong arguments. May wait. */
#define VERB_MISUSED (-EDOM)
int node_run_verb(struct viola_node *node, struct verb_call *call, struct error *error);

/* Returns a line such as "fingerprint NODE OFFSET [LENGTH]". */
struct error verb_usage(const struct viola_verb *verb);

/* secret.c: keeps the secrets of the nodes that a change has opened, once that change is final. */
void graph_keep_secrets(struct graph *graph);
