/* state.h: what is wrong with a node, and what has been reported about it. */
#pragma once

#include "base/util.h"

/* The last write that a node has refused for lack of space. */
struct shortage {
    struct span range; /* empty if there is none */
    uint64_t seen_at;
    uint64_t writes; /* the node's count of writes by then */
};

/* A sink's image or device; see file_health.h. */
struct file_health {
    struct viola_file *file; /* while it is open */
    char *problem;           /* or NULL */
    uint64_t full_size;      /* the largest that this disk has had, also before it was reopened */
};

struct node_health {
    char *failure_reason;   /* why an open node fails all requests, or NULL */
    char *degraded_reason;  /* or NULL */
    char *last_reason;      /* shown while the node is being opened again */
    char *risk, *fix;       /* as its layer advises, or NULL */
    bool is_written_off;    /* no parent needs the node; see loss.h */
    bool needs_update;      /* the node may be able to grow */
    bool lacks_store;       /* it serves without its EDGE_SIDE_STORE child */
    bool lacks_destination; /* it opened without its EDGE_DESTINATION child */
    unsigned percent_full;
    struct shortage shortage;
    struct file_health disk;
    uint64_t reported_problem; /* a hash of the last event, or zero after a recovery */
    uint64_t logged_reason;    /* a hash, so that retries log only new reasons */
};

/* What `violactl accept` has said. It holds for one attempt to open the node. */
struct node_accept {
    bool is_given;      /* go on with the disks that are there */
    const char *member; /* whose data to keep, or NULL */
};
