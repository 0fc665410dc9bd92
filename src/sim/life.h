/* life.h: one run of the daemon, in a child process. */
#pragma once

#include "sim/world.h"

extern struct graph graph;

/* Runs on a fiber of the child process, and does not return. */
void life_run(void *unused);

/* Lets the daemon open what it can, as its retry timer would. May wait. */
void life_retry(void);

bool life_is_stopping(void);

/* Whether a disk or state-dir has had a fault in this life. */
bool life_has_met_fault(void);

/* Reads a status field that is a number or a size. False if the node has no such field. */
bool life_read_status(const struct viola_node *node, const char *field, uint64_t *value);

/* False if jobs still run after a while. May wait. */
bool life_await_jobs(void);
