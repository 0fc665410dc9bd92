/*
 * fiber.h: cooperative threads on the I/O thread.
 *
 * A parked fiber can be woken by anyone, so every wait sits in a loop that tests its condition.
 */
#pragma once

#include "base/list.h"

/* What a stack is budgeted at. */
#define FIBER_STACK_BYTES (64 * KIB)

struct fiber;
typedef void fiber_entry(void *argument);

void fiber_pool_create(size_t count);
size_t fiber_pool_available(void);

/* Gives the memory of unused stacks back. */
void fiber_pool_shrink(void);

/* These make stacks resident. The first is slow, and is for any thread. */
void fiber_pool_populate(void);
void fiber_populate(const struct fiber *fiber);

/* For the stacks from fiber_start(), now and later: a fault on any fiber holds up all. */
void fiber_keep_resident(bool is_kept);

/* Starts a pooled fiber, without a system call. One must be available. */
struct fiber *fiber_spawn(fiber_entry *entry, void *argument);

/* Starts a fiber on a stack of its own, for work that lasts. */
struct fiber *fiber_start(fiber_entry *entry, void *argument);

/* The same for those that may come in thousands, whose stacks are not kept resident. */
struct fiber *fiber_start_lean(fiber_entry *entry, void *argument);

/* The new fiber does its work for whoever the caller works for. */
void fiber_bequeath(struct fiber *fiber);

struct fiber *fiber_self(void);
void fiber_park(void);
void fiber_wake(struct fiber *fiber);

/* For the loop: runs fibers until none is ready, and tells whether any ran. */
bool fiber_run_ready(void);
