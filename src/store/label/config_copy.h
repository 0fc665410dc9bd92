/*
 * config_copy.h: reading the copy of the graph.
 *
 * It is {"holder", "written", "sections"}. A section is {"type", "name", "keys"}, where each key is
 * a pair of words. A disk also has "path-key", and "id" and "size" if it was open.
 */
#pragma once

#include "base/json.h"
#include "store/format.h"

/* From GRAPH_BYTES of a front. NULL if they are damaged. */
json_t *config_copy_parse(const void *block, struct uuid owner);

/* The section of a node, or NULL. */
const json_t *config_copy_find(const json_t *graph, const char *name);

/* The value of a section's key, interned; or NULL. */
const char *config_copy_value(const json_t *section, const char *key);

/* When the graph last changed, by the wall clock; or zero. */
static inline uint64_t config_copy_written(const json_t *graph)
{
    return json_member_bits(graph, "written");
}

/* A pair's key or value, interned. */
const char *config_copy_word(const json_t *pair, size_t index);
