/*
 * resume.h: what a start needs to know about the run before it.
 *
 * `run-dir` has a record while a daemon runs, so a start that finds one follows a crash or a
 * restart. `state-dir` says whether the last run ended cleanly, whatever the boot.
 */
#pragma once

#include "graph/core/graph.h"

bool resume_is_pending(const char *run_dir);

/* Blocks. Reads the record of this boot, and gives the config that it holds, or NULL. */
struct checked_config *resume_load(const char *run_dir);

/* The functions below may wait. */

/* Once the graph is open: restores failed flushes, and writes the record. Gives a token that is new
 * if acknowledged writes may have been lost since the last run. */
uint64_t resume_begin(struct graph *graph);

int resume_record(const struct checked_config *checked, struct error *error);

/* Deletes the record when the daemon stops. Set `has_lost_writes` unless everything was flushed. */
void resume_end(bool has_lost_writes);
