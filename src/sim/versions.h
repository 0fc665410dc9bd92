/*
 * versions.h: the verbs that add, freeze, copy and remove volumes, raced against I/O and crashes.
 *
 * The verbs are found by name. A layer that publishes volumes under a wildcard export gets
 * whichever of `create`, `delete`, `resize`, `snapshot`, `clone` and `rollback` it declares, with
 * the arguments that `pool` takes. An exported layer gets `mark` and `unmark`, and any layer
 * `evacuate`.
 */
#pragma once

#include "sim/model.h"

/* For an export of the config: tells the model which node takes the verbs for it. */
void versions_adopt(struct volume *volume, const struct export *export);

/* Whether some layer would create volumes. */
bool versions_can_create(void);

/* Before a life's first request: finds out what became of the verbs that did not end well. */
void versions_reconcile(void);

/* Runs one of the verbs at random, if there is any. May wait. */
void versions_run_verb(void);

/* Runs a verb that has one argument, and that may be refused. May wait. */
int versions_call(const char *node_name, const char *verb, const char *word, struct error *error);

/* Deletes a volume by its full name. False if the layer has no such verb, or a fault has failed
 * it. */
bool versions_delete_by_force(const char *node_name, const char *name);

/* NULL if there is none. */
struct volume *find_present(const char *export_name);
