/* partition.h: finding a partition in a GPT or MBR, numbered as Linux numbers it. */
#pragma once

#include <viola/layer.h>

/* The most that partition_find() takes from viola_buffer_get(). */
#define PARTITION_BUFFER_BYTES 16384

struct range {
    uint64_t offset, length;
};

/* Reads the table on the node's child, or fails with a reason. `sector_size` is the unit of an
 * MBR's numbers. If it is zero, it is set to the only size that fits the table. May wait. */
int partition_find(struct viola_node *node, uint64_t number, uint64_t *sector_size,
                   struct range *range);
