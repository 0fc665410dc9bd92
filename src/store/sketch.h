/*
 * sketch.h: reading the copy of the graph.
 *
 * It is {"holder", "sections"}. A section is {"type", "name", "keys"}, where each key is a pair of
 * words. A disk also has "path-key", and "id" and "size" if it was open.
 */
#pragma once

#include "base/json.h"
#include "store/format.h"

/* From GRAPH_BYTES of a front. NULL if they are damaged. */
json_t *sketch_parse(const void *block, struct uuid owner);

/* The section of a node, or NULL. */
const json_t *sketch_find(const json_t *graph, const char *name);

/* A pair's key or value, interned. */
const char *sketch_word(const json_t *pair, size_t index);
