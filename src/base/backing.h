/* backing.h: which storage a path really names. These calls may block. */
#pragma once

#include "base/error.h"

/* Links are followed, a partition is a span of its disk, and a loop device a span of its file. */
struct backing {
    bool exists;
    uint64_t medium; /* a hash of the inode or device number, or else of the path */
    struct span span;
    uint64_t lasting; /* a hash of the WWN or inode, which outlasts a boot; zero if unknown */
};

struct backing backing_of(const char *path);

static inline bool backings_overlap(const struct backing *a, const struct backing *b)
{
    return a->medium == b->medium && spans_overlap(a->span, b->span);
}

/* Fails with -EBUSY if a mounted file system lies on any part of it. */
int backing_check_unmounted(const char *path, struct error *error);
