/* jobs.h: the background jobs that repair the log, change its shape, and give back free space. */
#pragma once

#include "../log.h"

int rebuild_run(struct viola_node *node, struct viola_job *job);
int scrub_run(struct viola_node *node, struct viola_job *job);

/* Starts a job if a member lists blocks as unverified. Does not wait. */
void verify_start(struct log *log);

/* Starts a job if the log does not have the shape of its target yet. Does not wait. */
void reshape_start(struct log *log);

/* Retires the named member if the others can take its data. The job `reshape` then empties it. */
int evacuate_member(struct log *log, const char *name);

/* Brings everything up to date with the members and the key `parity`. Does not wait. */
void reshape_retarget(struct log *log);

/* Tells the engine how to defragment the log, and whether to do so by itself. */
void defragment_configure(struct log *log);

/* The chore that frees and trims segments. It runs for as long as the log is open. */
int maintenance_run(struct viola_node *node, struct viola_job *job);

/* A job's way through the segments that it wants emptied. */
struct rewrite {
    struct log *log;
    bool (*is_chosen)(const struct log *log, const struct segment *segment);
    struct drain drain;
};

/* Copies a few MiB out of chosen segments. Returns -ENOENT if there is no such segment that can be
 * drained, and -EAGAIN if the cleaner has to make room first. */
int rewrite_step(struct rewrite *rewrite);
