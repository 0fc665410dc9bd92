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

/* Like viola_offload(), for work that can fail. Returns its result. The work gets an error of its
 * own, since `status` may read the caller's meanwhile. `error` may be NULL. */
typedef int blocking_work(void *context, struct error *error);
int offload_call(blocking_work *work, void *context, struct error *error);
