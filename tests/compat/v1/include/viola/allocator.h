/*
 * viola/allocator.h: space on the members, for a layer that remaps and has VIOLA_ALLOCATES.
 *
 * Everything here that returns an int may wait.
 */
#ifndef VIOLA_ALLOCATOR_H
#define VIOLA_ALLOCATOR_H

#include <viola/job.h>
#include <viola/store.h>

/* The allocator hands out the members' space in blocks of 4096 bytes. This must not move
 * until viola_allocation_end(). */
struct viola_allocation {
    uint64_t offset, length;
    uint32_t slot;
    uint64_t engine[8];
};

/* Sets aside up to `length` bytes in one piece, on `slot` if that has room. They are nobody's after
 * a crash, unless a transaction has kept them. -ENOSPC when only the store's reserve is left.
 *
 * Data that is written in order names a `stream`, and other data zero. What one stream gets on a
 * member lies end to end, whatever others allocate meanwhile, as long as there are long free runs.
 */
VIOLA_API int viola_allocate(struct viola_node *node, struct viola_allocation *allocation,
                             uint32_t slot, uint64_t length, uint64_t stream);

/* One change. */
VIOLA_API void viola_keep(struct viola_transaction *transaction,
                          const struct viola_allocation *allocation);

/* After the commit, or instead of it. */
VIOLA_API void viola_allocation_end(struct viola_node *node, struct viola_allocation *allocation);

/* One change for each 8 MiB that the range touches. The space is handed out again only once the
 * transaction is durable, and is trimmed about a second later. Reads of it that are in flight are
 * the layer's to wait for. */
VIOLA_API void viola_free(struct viola_transaction *transaction, uint32_t slot, uint64_t offset,
                          uint64_t length);

/* Bytes of a member that are kept, the store's own included. */
VIOLA_API uint64_t viola_used(struct viola_node *node, uint32_t slot);

/* The store's own share of those. */
VIOLA_API uint64_t viola_used_by_store(struct viola_node *node, uint32_t slot);

/* Bytes that can still be allocated on a member. */
VIOLA_API uint64_t viola_room(struct viola_node *node, uint32_t slot);

/* Keeps this much of all members' space from the store's pages. While it is not zero, allocating
 * goes on into the store's reserve, so the layer must refuse those for whom it is not held back. */
VIOLA_API void viola_hold_back(struct viola_node *node, uint64_t bytes);

/* 1 if all of the range is kept, 0 if not, or an error. */
VIOLA_API int viola_is_kept(struct viola_node *node, uint32_t slot, uint64_t offset,
                            uint64_t length);

/* Trims now what has been freed. Gives up at the deadline, with -ETIMEDOUT. */
VIOLA_API int viola_trim_freed(struct viola_node *node, uint64_t deadline);

/* Frees the space that the store's tables no longer need. It costs a few checkpoints. */
VIOLA_API int viola_shrink_store(struct viola_node *node);

/* For a retired member on which the layer keeps nothing: moves the store's own pages off it, and
 * takes its role away, so that it can leave the config. -ECANCELED if the job must return. */
VIOLA_API int viola_vacate_member(struct viola_node *node, struct viola_job *job, uint32_t slot);

#endif
