/* runtime.h: the loop of the I/O thread, and the division of `memory` among its pools. */
#pragma once

#include "runtime/host.h"
#include "runtime/wait.h"

#define FEWEST_FIBERS 128
#define MOST_FIBERS 4096

/* Once per process, on the thread that will run the loop. */
void runtime_create(const struct host *chosen_host, uint64_t memory, size_t most_fibers);

/* Runs fibers until `main` returns. */
void runtime_run(fiber_entry *main, void *argument);
