/* range_lock.h: shared and exclusive holds on byte ranges, granted in order of arrival. */
#pragma once

#include "runtime/wait.h"

struct range_locks {
    struct list holds;
    size_t exclusive_count, waiting_count;
};

/* May alias, since plugins keep one inside an opaque struct viola_lock. */
struct __attribute__((may_alias)) range_hold {
    struct link link;
    struct span span;
    struct fiber *fiber;
    size_t blockers;
    bool is_exclusive;
};

void range_lock(struct range_locks *locks, struct range_hold *hold, struct span span,
                bool is_exclusive);
void range_unlock(struct range_locks *locks, struct range_hold *hold);
