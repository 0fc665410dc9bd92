/* life.h: one run of the daemon, in a child process. */
#pragma once

#include "sim/world.h"

extern struct graph graph;

/* Runs on a fiber of the child process, and does not return. */
void life_run(void *unused);

/* Lets the daemon open what it can, as its retry timer would. May wait. */
void life_retry(void);

/* False if jobs still run after a while. May wait. */
bool life_await_jobs(void);
