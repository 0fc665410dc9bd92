/* state.h: what the request path keeps in each node. */
#pragma once

#include "base/log.h"
#include "graph/io/statistics.h"
#include "runtime/buffer.h"
#include "runtime/range_lock.h"

struct node_io {
    /* Writes are numbered as they end. A flush covers those that ended before it began. */
    uint64_t last_write, last_flushed_write;
    bool is_flushing;
    struct wait_queue flush_ended;
    int flush_error; /* lasts while the node shows the same data */
    int last_fault;
    uint64_t fault_count;
    size_t abandoned; /* requests that have missed their deadline and are still inside */

    struct range_locks layer_locks, block_locks, client_locks;
    struct reserve layer_reserve, bounce_reserve, volume_reserve;
    struct counters counters;
    struct statistics statistics;
    struct log_limit error_log;
};
