/* state.h: how a node relates to published nodes, which are called volumes. */
#pragma once

#include "base/list.h"
#include "runtime/wait.h"

struct node_volumes {
    /* For a node that publishes volumes. */
    struct list list;
    size_t count;
    struct fiber *lock_holder; /* of the layer's lock on the list, or NULL */
    bool is_lent;
    struct wait_queue released;

    /* For a volume. */
    struct viola_node *owner;
    uint64_t name_hash;
    size_t in_flight;
    struct wait_queue drained;
    bool is_unsized;
    bool is_optional;  /* see viola_set_volume_optional() */
    bool is_withdrawn; /* it is about to be destroyed */
    char *refusal;     /* why it is not served, or NULL */

    /* For an open link: the volume that it stands for. */
    struct viola_node *target;
};
