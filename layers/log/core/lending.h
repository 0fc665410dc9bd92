/* lending.h: the segments that the log lends to its store, for the pages of the tables. */
#pragma once

#include "space.h"

/* After recovery: gives the segments that are lent their state. */
int lending_load(struct log *log);

/* The fiber that lends ahead of need. `context` is the log. */
void lending_run(void *context);

/* Whether a recall has been left unfinished, as by a crash, or has been begun by the engine. */
bool lending_has_work(const struct log *log);

/* Takes a step toward having every loan in its wanted shape, and none recalled. Returns -ENOENT if
 * that is so already, and -EAGAIN if it has to wait for the cleaner or another job. */
int lending_reshape(struct log *log, struct viola_job *job);

/* Takes back the segments that the tables no longer need. */
int lending_shrink(struct log *log, struct viola_job *job);
