/* pages.h: growing the tables of a layer that lends space to its store, and auditing that space. */
#pragma once

#include "sim/world.h"

/* Writes or trims scattered blocks in each logical disk named `ballast`, which no client uses. */
void pages_shift_ballast(void);

/* The most space that such a disk takes in the node, if it compresses. */
uint64_t pages_most_ballast(const struct viola_node *node);

/* Fails unless each place that a lender's store has is either used or free, exactly once,
 * and each page has all of its copies. */
void pages_check_all(void);

/* For a node that holds nothing: fails if its map still takes space after a while. */
void pages_check_returned(struct viola_node *node);
