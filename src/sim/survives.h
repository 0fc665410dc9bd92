/*
 * survives.h: tests the status field `survives`, the number of members that a node can lose now.
 *
 * What a node claims never excuses a failure. It only makes the test harder.
 */
#pragma once

#include "sim/world.h"

/* Ends the life if a node claims less than its configs and the faults must leave it. */
void survives_check_least(void);

/* At the instant of a crash: may note one node's claim in world->life.claim. */
void survives_note_claim(void);

/* Before the next start: takes away as many members as were claimed, and brings back all others. */
void survives_take_members(struct claim claim);
