/* state.h: what a node knows of changes that other programs could make beneath it. */
#pragma once

#include "graph/lien/watch.h"

struct node_liens {
    bool has_lapsed;
    struct watch watch;
    uint64_t recorded_order; /* a hash of the list of children that state-dir has */
};
