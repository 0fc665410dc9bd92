/* runtime.h: the loop of the I/O thread, and the division of `memory` among its pools. */
#pragma once

#include "runtime/host.h"
#include "runtime/wait.h"

/* Once per process, on the thread that will run the loop. */
void runtime_create(const struct host *chosen_host, uint64_t memory);

/* Runs fibers until `main` returns. */
void runtime_run(fiber_entry *main, void *argument);
