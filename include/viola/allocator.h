/*
 * viola/allocator.h: space on the members, for a layer that remaps and has VIOLA_ALLOCATES.
 *
 * Everything here that returns an int may wait.
 */
#ifndef VIOLA_ALLOCATOR_H
#define VIOLA_ALLOCATOR_H

#include <viola/job.h>
#include <viola/space.h>
#include <viola/store.h>

/* A piece of a member's space, in blocks of 4096 bytes. The structure must not move until
 * viola_allocation_end(). */
struct viola_allocation {
    uint64_t offset, length;
    uint32_t slot;
    uint64_t engine[8];
};

/* Sets aside up to `length` bytes in one piece, on `slot` if that member has room. A crash frees
 * the bytes again, unless a transaction has kept them. Returns -ENOSPC when only the store's
 * reserve is left.
 *
 * Pass a non-zero `stream` for data that is written in order. A stream's pieces on a member lie
 * end to end, whatever others allocate meanwhile, as long as there are long free runs. */
VIOLA_API int viola_allocate(struct viola_node *node, struct viola_allocation *allocation,
                             uint32_t slot, uint64_t length, uint64_t stream);

/* Makes the allocation permanent when the transaction commits. This counts as one change. */
VIOLA_API void viola_keep(struct viola_transaction *transaction,
                          const struct viola_allocation *allocation);

/* Ends an allocation, after the commit or instead of it. Space that was not kept is free again. */
VIOLA_API void viola_allocation_end(struct viola_node *node, struct viola_allocation *allocation);

/* Ends an allocation that was not kept, but may have been written. A thin member gets a trim. */
VIOLA_API void viola_allocation_abandon(struct viola_node *node,
                                        struct viola_allocation *allocation);

/* Frees a range, which counts as one change for each 8 MiB that it touches. The space is handed out
 * again only once the transaction is durable, and is trimmed about a second later. The layer must
 * itself wait for reads of the range that are in flight. */
VIOLA_API void viola_free(struct viola_transaction *transaction, uint32_t slot, uint64_t offset,
                          uint64_t length);

/* Bytes of a member that are kept, the store's own included. */
VIOLA_API uint64_t viola_used(struct viola_node *node, uint32_t slot);

/* The part of viola_used() that the store itself takes. */
VIOLA_API uint64_t viola_used_by_store(struct viola_node *node, uint32_t slot);

/* Bytes that can still be allocated on a member. On a thin member, that follows its real room. */
VIOLA_API uint64_t viola_room(struct viola_node *node, uint32_t slot);

/* Like viola_child_space(), but members that share their room each get an equal part of it. */
VIOLA_API bool viola_member_space(struct viola_node *node, uint32_t slot,
                                  struct viola_space *space);

/* Has the thin members keep room for this many bytes in all, and for the store's own needs. Neither
 * their other users nor an operator who shrinks them can then take it. */
VIOLA_API void viola_reserve_room(struct viola_node *node, uint64_t bytes);

/* False if an overwrite could grow on a member that compresses, and so take space that the store
 * needs or that is held back. */
VIOLA_API bool viola_may_overwrite(struct viola_node *node);

/* Withholds this many bytes, over all members, from the store's pages. While `bytes` is not zero,
 * viola_allocate() also takes from the store's reserve, so the layer must itself refuse the writes
 * that the space is not meant for. */
VIOLA_API void viola_hold_back(struct viola_node *node, uint64_t bytes);

/* 1 if all of the range is kept, 0 if not, or an error. */
VIOLA_API int viola_is_kept(struct viola_node *node, uint32_t slot, uint64_t offset,
                            uint64_t length);

/* Trims now what has been freed. Gives up at the deadline, with -ETIMEDOUT. */
VIOLA_API int viola_trim_freed(struct viola_node *node, uint64_t deadline);

/* Frees the space that the store's tables no longer need. It costs a few checkpoints. */
VIOLA_API int viola_shrink_store(struct viola_node *node);

/* For a retired member on which the layer keeps nothing: moves the store's pages off the member and
 * removes its role, so that it can leave the config. Returns -ECANCELED if the job must return. */
VIOLA_API int viola_vacate_member(struct viola_node *node, struct viola_job *job, uint32_t slot);

#endif
