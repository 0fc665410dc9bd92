/* state.h: what the request path keeps in each node. */
#pragma once

#include "base/log.h"
#include "graph/io/statistics.h"
#include "runtime/buffer.h"
#include "runtime/range_lock.h"

/* The size of `bounce_reserve`: enough for misaligned requests to go on when the pool is empty. */
#define BOUNCE_BYTES (16 * KIB)

struct node_io {
    /* Writes are numbered as they end. A flush covers those that ended before the flush began. */
    uint64_t last_write, last_flushed_write;
    bool is_flushing;
    struct wait_queue flush_ended;
    int flush_error; /* stays set for as long as the node shows the same data */
    int last_fault;
    uint64_t fault_count;
    size_t abandoned; /* requests that have missed their deadline and are still inside */
    struct wait_queue abandoned_ended;

    struct range_locks layer_locks, block_locks, client_locks;
    struct reserve layer_reserve, bounce_reserve, volume_reserve;
    struct counters counters;
    uint64_t counted_id; /* the persistent ID of the disk or store whose errors are counted */
    struct statistics statistics;
    struct log_limit error_log;
};

/* Sums up the blocks that could not be verified after a crash. Their list is in the store. */
struct unverified {
    uint64_t blocks;
    struct span around; /* covers the blocks that could not be stored in the list */
    struct mutex changing;
};
