/* statistics.h: how many requests a node or export has inside it, and how long they take. */
#pragma once

#include <viola/runtime.h>

#include "base/util.h"

/* Bucket n counts latencies of up to 8 µs times 2^n. The last bucket counts all longer ones. */
#define LATENCY_BUCKETS 21
#define FIRST_BUCKET_SHIFT 3

enum timed_op {
    TIMED_READ,
    TIMED_WRITE, /* zero and trim too */
    TIMED_FLUSH,
    TIMED_OPS,
};

struct latency {
    uint64_t nanoseconds;
    uint64_t buckets[LATENCY_BUCKETS];
};

struct statistics {
    uint64_t in_flight;
    struct latency latencies[TIMED_OPS];
};

struct counters {
    uint64_t reads, writes, flushes, errors, bytes_read, bytes_written;
};

static inline void statistics_add(struct statistics *statistics, uint32_t op, uint64_t nanoseconds)
{
    uint64_t steps = subtract_or_zero(nanoseconds, 1) / (1000 << FIRST_BUCKET_SHIFT);
    struct latency *latency = &statistics->latencies[op == VIOLA_READ    ? TIMED_READ
                                                     : op == VIOLA_FLUSH ? TIMED_FLUSH
                                                                         : TIMED_WRITE];

    if (op > VIOLA_FLUSH)
        return;
    latency->nanoseconds += nanoseconds;
    latency->buckets[steps ? min_u64(64 - (uint64_t)__builtin_clzll(steps), LATENCY_BUCKETS - 1)
                           : 0]++;
}

static inline void counters_add(struct counters *counters, const struct viola_request *request)
{
    counters->reads += request->op == VIOLA_READ;
    counters->writes += request->op > VIOLA_READ && request->op < VIOLA_FLUSH;
    counters->bytes_read += request->op == VIOLA_READ ? request->length : 0;
    counters->bytes_written += request->op == VIOLA_WRITE ? request->length : 0;
}

/* Refusing a fast zero is a valid answer, and does not count as an error. */
static inline bool is_refused_fast_zero(const struct viola_request *request, int err)
{
    return err == -EOPNOTSUPP && (request->flags & VIOLA_FAST_ZERO);
}
