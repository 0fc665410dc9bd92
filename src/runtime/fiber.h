/*
 * fiber.h: cooperative threads on the I/O thread.
 *
 * A parked fiber can be woken by anyone, so every wait sits in a loop that tests its condition.
 */
#pragma once

#include "base/list.h"

/* The share of `memory` that one stack is counted as. */
#define FIBER_STACK_BYTES (64 * KIB)

struct fiber;
typedef void fiber_entry(void *argument);

void fiber_pool_create(size_t count);
size_t fiber_pool_available(void);

/* Gives the memory of unused stacks back. */
void fiber_pool_shrink(void);

/* Make stacks resident. fiber_pool_populate() is slow, and any thread may call it. */
void fiber_pool_populate(void);
void fiber_populate(const struct fiber *fiber);

/* Keeps present and future stacks from fiber_start() resident. A page fault on one fiber would hold
 * up all fibers. */
void fiber_keep_resident(bool is_kept);

/* Starts a pooled fiber, without a system call. One must be available. */
struct fiber *fiber_spawn(fiber_entry *entry, void *argument);

/* Starts a fiber on a stack of its own, for long-running work. */
struct fiber *fiber_start(fiber_entry *entry, void *argument);

/* Like fiber_start(), for fibers that may come in thousands. Their stacks are not kept resident. */
struct fiber *fiber_start_lean(fiber_entry *entry, void *argument);

/* Gives a new fiber the caller's activity, so that a crash in it names the same plugin. */
void fiber_inherit_activity(struct fiber *fiber);

struct fiber *fiber_self(void);
void fiber_park(void);
void fiber_wake(struct fiber *fiber);

/* For the loop: runs fibers until none is ready, and tells whether any ran. */
bool fiber_run_ready(void);
