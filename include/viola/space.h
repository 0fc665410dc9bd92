/*
 * viola/space.h: the space behind a thin node, whose size says nothing about what it can hold.
 *
 * A thin node reports its space with the callback `space`. The report passes up through each layer
 * that is VIOLA_TRANSPARENT or VIOLA_WRITES_THROUGH. The store's allocator follows it, so a layer
 * with VIOLA_ALLOCATES needs no code to lie on a thin node.
 */
#ifndef VIOLA_SPACE_H
#define VIOLA_SPACE_H

#include <viola/request.h>

/* Amounts are in bytes of data that does not compress. */
struct viola_space {
    uint64_t room;      /* what can still be written to holes */
    uint64_t capacity;  /* `room`, plus what the node's data takes now */
    uint64_t saved;     /* by compression, so overwrites can take this much more */
    uint64_t own_room;  /* the part of `room` that is reserved for this node alone */
    const void *source; /* the same for all nodes that share the rest of the room */
    bool ignores_trims; /* space that has been written never comes back */
    uint8_t reserved[23];
};

/* Returns false, and a `space` of zeroes, if the child is not thin. This call is cheap. */
VIOLA_API bool viola_child_space(const struct viola_child *child, struct viola_space *space);

#endif
