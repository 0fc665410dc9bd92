/* advice.h: what an unhealthy node puts at risk, and what the operator can do. */
#pragma once

#include "graph/core/node.h"

/* These values are the exit codes of `violactl health`. */
enum severity {
    SEVERITY_NONE,
    SEVERITY_DEGRADED,
    SEVERITY_DOWN,
};

struct advice {
    enum severity severity;
    const struct viola_node *cause; /* the node itself, or a node beneath */
    struct error reason, risk, fix;
};

/* Fills in the advice. Returns false if the node is healthy. */
bool node_advise(const struct viola_node *node, struct advice *advice);

bool node_has_verb(const struct viola_node *node, const char *name);
