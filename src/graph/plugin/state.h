/* state.h: the jobs and secrets that the engine keeps for a node's layer. */
#pragma once

#include "base/list.h"
#include "runtime/wait.h"

struct node_jobs {
    struct list list;
    struct wait_queue changed;
    char *failure;          /* of the last job, or NULL */
    uint64_t last, last_at; /* a hash of the last job name that was reported, and when */
};

struct node_secrets {
    const struct viola_secret *offered; /* by the operator, for one attempt to open */
    struct viola_secret *kept;
    struct viola_secret *next; /* replaces `kept` if the change that opened the node stands */
};
