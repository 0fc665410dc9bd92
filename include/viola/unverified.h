/*
 * viola/unverified.h: blocks that a layer serves, though it cannot tell whether they are right.
 *
 * After a power cut, a block that was being written may look the same as one that has rotted. A
 * layer with a store lists such blocks here. While any are listed, `violactl health` warns. A block
 * leaves the list when it is overwritten whole, when a redundant parent has checked it against its
 * other members, or when a person trusts it. Blocks are 4096 bytes.
 */
#ifndef VIOLA_UNVERIFIED_H
#define VIOLA_UNVERIFIED_H

#include <viola/job.h>

/* Lists the blocks that the node's own range touches, or unlists those that it covers. That is
 * committed like a transaction. A node that is read-only, or gives -ENOSPC, remembers one range
 * around them while it is open. May wait. */
VIOLA_API int viola_set_unverified(struct viola_node *node, uint64_t offset, uint64_t length,
                                   bool is_unverified);

/* 1 if any block of the node's own range is listed, 0 if none is, or an error. May wait. */
VIOLA_API int viola_is_unverified(struct viola_node *node, uint64_t offset, uint64_t length);

/* Like viola_is_unverified(), for a child. Ask after reading the range, since the read may list it.
 * This is quick if the child lists nothing. May wait. */
VIOLA_API int viola_child_is_unverified(struct viola_child *child, uint64_t offset,
                                        uint64_t length);

/* Unlists a range of a child that the layer has found right, or does not use. May wait. */
VIOLA_API int viola_vouch_for(struct viola_child *child, uint64_t offset, uint64_t length);

/* Whether the child verifies every block that it serves, apart from the listed blocks. */
VIOLA_API bool viola_child_verifies(const struct viola_child *child);

/* Whether the child lists any block. */
VIOLA_API bool viola_child_has_unverified(const struct viola_child *child);

/* For a redundant layer, when it opens and when its members change. Starts the job `review` if a
 * member lists blocks, or may do so later. The job cuts the first `size` bytes of each member into
 * pieces of `unit` bytes, and calls `decide` for each piece with a listed block. `decide` should
 * repair those blocks, or call viola_vouch_for(). The job itself unlists the store's blocks. */
VIOLA_API void viola_review_unverified(struct viola_node *node, uint64_t size, uint64_t unit,
                                       int (*decide)(struct viola_node *node, size_t slot,
                                                     uint64_t piece));

/* A layer that lists blocks needs two verbs, which the advice of `violactl health` names.
 * VIOLA_UNVERIFIED_VERB defines `unverified`. The layer defines `trust`, which unlists all
 * blocks. */
struct viola_range_row {
    uint64_t offset, length;
};
VIOLA_API int viola_print_unverified(struct viola_node *node, struct viola_job *job,
                                     const void *arguments);

#define VIOLA_UNVERIFIED_VERB                                                                      \
    {                                                                                              \
        "unverified", "prints the ranges that could not be verified after a crash",                \
            viola_print_unverified,                                                                \
            VIOLA_PARAMS(VIOLA_SIZE(struct viola_range_row, offset, "where to start")),            \
            sizeof(struct viola_range_row),                                                        \
            VIOLA_PARAMS(VIOLA_SIZE(struct viola_range_row, offset, "the first byte"),             \
                         VIOLA_SIZE(struct viola_range_row, length, "the bytes")),                 \
            VIOLA_HARMLESS                                                                         \
    }

#endif
