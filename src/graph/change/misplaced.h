/*
 * misplaced.h: disks of one hierarchy that have turned up under each other's paths.
 *
 * Device names change between boots. A store finds its own members in any order, but not a disk
 * that the config now puts beneath another store. The two disk sections then trade places in the
 * running graph, so that each disk lies beneath the store that its label names.
 */
#pragma once

#include "graph/core/graph.h"

/* For a closed node: sends one of its disks to the store that the label names. Tells whether it
 * did. Both disks are closed then, with all that lies on them. Writes nothing. May wait. */
bool node_return_misplaced_disk(struct viola_node *node);

/* Makes the same trades in the next config, unless that has been put right. */
void graph_keep_disks_in_place(const struct graph *graph, struct checked_config *next);
