/* events.h: the last thousand things that happened, kept in `run-dir`, and `on-event`. */
#pragma once

#include "base/json.h"

/* events.c */
void events_start(void);

/* Adds an event, without waiting. `kind` and `state` are static, and `node` may be empty. */
void event_add(const char *kind, const char *node, const char *state, const char *text);

/* The first event with a higher id, or NULL. The event is valid until the caller waits. */
const json_t *event_after(uint64_t id);
void events_await(uint64_t deadline);

/* Lists the events after the request's "after". With "follow", it waits a while for a new event. */
void run_events(const json_t *request, json_t *reply);

/* Before the process ends: gives the file and the command a moment to catch up. */
void events_finish(void);

/* hook.c */
void hook_start(uint64_t last_id);

/* Lets `on-event` catch up until the deadline. Then kills the command that is running, and skips
 * the remaining events up to `last_id`. */
void hook_finish(uint64_t last_id, uint64_t deadline);

/* monitor.c: turns changes of the nodes' health into events. */
void monitor_start(void);
void monitor_wake(void);
