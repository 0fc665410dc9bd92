/* backing.h: which storage a path really names. These calls may block. */
#pragma once

#include "base/error.h"

/* Links are followed, a partition is a span of its disk, and a loop device a span of its file. */
struct backing {
    bool exists;
    uint64_t medium; /* a hash of the inode or device number, or else of the path */
    struct span span;
    uint64_t stable_id; /* a hash of the WWN or inode, stable across boots; zero if unknown */
    uint64_t whole; /* for a part: `stable_id` of its disk or file, or else a hash of that path */
};

/* Resolves a path. A path whose file system hangs counts as absent. */
struct backing backing_of(const char *path);

/* `device` is "MAJOR:MINOR". */
struct backing backing_of_device(const char *device);

static inline bool backings_overlap(const struct backing *a, const struct backing *b)
{
    return a->medium == b->medium && spans_overlap(a->span, b->span);
}

/* Fails with -EBUSY if a mounted file system lies on any part of the path's storage. */
int backing_check_unmounted(const char *path, struct error *error);

/* Like backing_check_unmounted(), but also fails for swap, and for an image behind a loop
 * device. */
int backing_check_unused(const char *path, struct error *error);

/* probe.c. Returns false if looking the path up takes over 2 s. Later calls then return false at
 * once, until that lookup ends. Blocks. */
bool path_answers(const char *path);

/* A path whose lookup has been given up and is still going on, or NULL. Interned. */
const char *unanswered_path(void);
