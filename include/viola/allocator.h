/*
 * viola/allocator.h: space on the members, for a layer that remaps and has VIOLA_ALLOCATES.
 *
 * Everything here that returns an int may wait.
 */
#ifndef VIOLA_ALLOCATOR_H
#define VIOLA_ALLOCATOR_H

#include <viola/store.h>

/* The allocator hands out the members' space in blocks of 4096 bytes. */
struct viola_allocation {
    uint64_t offset, length;
    uint32_t slot;
    uint64_t engine[4];
};

/* Sets aside up to `length` bytes in one piece, on `slot` if that has room. They are nobody's after
 * a crash, unless a transaction has kept them. -ENOSPC when only the store's reserve is left. */
VIOLA_API int viola_allocate(struct viola_node *node, struct viola_allocation *allocation,
                             uint32_t slot, uint64_t length);

/* One change. */
VIOLA_API void viola_keep(struct viola_transaction *transaction,
                          const struct viola_allocation *allocation);

/* After the commit, or instead of it. */
VIOLA_API void viola_allocation_end(struct viola_node *node, struct viola_allocation *allocation);

/* One change for each 8 MiB that the range touches. The space is handed out again only once the
 * transaction is durable. Reads of it that are in flight are the layer's to wait for. */
VIOLA_API void viola_free(struct viola_transaction *transaction, uint32_t slot, uint64_t offset,
                          uint64_t length);

/* Bytes of a member that are kept, the store's own included. */
VIOLA_API uint64_t viola_used(struct viola_node *node, uint32_t slot);

#endif
