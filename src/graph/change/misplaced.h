/*
 * misplaced.h: disks of one hierarchy that have turned up under each other's paths.
 *
 * Device names change between boots. A store finds its own members in any order, but not a disk
 * that the config now puts beneath another store. The two disk sections then trade places in the
 * running graph, so that each disk lies beneath the store that its label names.
 */
#pragma once

#include "graph/core/graph.h"

/* Moves one disk of a closed node to the store that the disk's label names, and returns whether it
 * did. Both traded disks are then closed, with all nodes on them. Writes nothing. May wait. */
bool node_return_misplaced_disk(struct viola_node *node);

/* Repeats the trades in the next config, unless the operator has corrected the paths there. */
void graph_keep_disks_in_place(const struct graph *graph, struct checked_config *next);
