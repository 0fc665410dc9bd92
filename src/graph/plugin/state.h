/* state.h: what the engine keeps in each node for the node's layer. */
#pragma once

#include "base/list.h"
#include "runtime/wait.h"

/* What the layer's callbacks have declared, for the engine to take over when they return. */
struct node_declared {
    uint64_t size;
    bool has_own_size;                /* the size does not follow the children's */
    bool is_transparent, writes_back; /* by `check` */
    uint64_t sections_hash;           /* by `check`; see viola_heed() */
};

struct node_remote {
    struct run_file *file; /* see viola_map_lasting() */
    bool has_stray_writes; /* see viola_set_stray_writes() */
};

struct node_jobs {
    struct list list;
    struct wait_queue changed;
    char *failure;          /* of the last job, or NULL */
    uint64_t last, last_at; /* a hash of the last job name that was reported, and when */
};

struct node_secrets {
    const struct viola_secret *offered; /* by the operator, for one attempt to open */
    struct viola_secret *kept;
    struct viola_secret *next; /* replaces `kept` once the present change is final */
    bool is_one_of_several;    /* see viola_is_one_of_several() */
    bool awaits_unlock; /* the operator is unlocking its members, so it waits for all of them */
};
