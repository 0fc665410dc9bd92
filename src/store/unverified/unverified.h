/* unverified.h: the blocks that a node could not verify after a crash, and their review. */
#pragma once

#include <viola/unverified.h>

struct store;

/* The last arguments of viola_review_unverified(), and the members that are yet to be reviewed. */
struct unverified_review {
    uint64_t size, unit, slots;
    int (*decide)(struct viola_node *node, size_t slot, uint64_t piece);
};

/* Counts the listed blocks into the node, while the store opens. */
int store_count_unverified(struct store *store);
