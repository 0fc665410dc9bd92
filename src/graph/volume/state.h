/* state.h: how a node relates to published nodes, which are called volumes. */
#pragma once

#include "base/list.h"
#include "runtime/wait.h"

struct node_volumes {
    /* For a node that publishes volumes. */
    struct list list;
    size_t count;
    struct fiber *lock_holder; /* holds the layer's lock on the list */
    bool is_lent;
    struct wait_queue released;

    /* For a volume. */
    struct viola_node *owner;
    bool is_unsized;
    char *refusal; /* why it is not served, or NULL */

    /* For an open link: the volume that it stands for. */
    struct viola_node *target;
};
