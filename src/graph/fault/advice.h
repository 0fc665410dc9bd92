/* advice.h: what an unhealthy node puts at risk, and what the operator can do. */
#pragma once

#include "graph/core/node.h"

/* As `violactl health` exits. */
enum severity {
    SEVERITY_NONE,
    SEVERITY_DEGRADED,
    SEVERITY_DOWN,
};

struct advice {
    enum severity severity;
    const struct viola_node *cause; /* the node itself, or one beneath it */
    struct error reason, risk, fix;
};

/* False if all is well with it. */
bool node_advise(const struct viola_node *node, struct advice *advice);
