/* file_health.h: noticing that a sink's image or device was deleted or has shrunk while open. */
#pragma once

#include "graph/core/node.h"

/* Looks at the node's file, if it has one, and updates its health. This never waits. */
void file_health_check(struct viola_node *node);

/* Returns what is wrong with the sink's file, or NULL. A file that no parent needs has no problem
 * of its own; see file_problem_beneath(). */
const char *file_problem(const struct viola_node *node);

/* Returns what is wrong with the file of any sink at or beneath the node, or NULL. */
const char *file_problem_beneath(const struct viola_node *node);

/* For a node that has a file_problem(). */
void file_advise(const struct viola_node *node, struct error *risk, struct error *fix);
