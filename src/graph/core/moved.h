/* moved.h: declarations that have moved, for files that do not include their new headers yet. */
#pragma once

#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/change/settle.h"
#include "graph/check/checked_config.h"
#include "graph/core/identity.h"
#include "graph/fault/health.h"
#include "graph/fault/loss.h"
#include "graph/io/export.h"
#include "graph/io/request.h"

/* Describes the open nodes and their members, for `opened` in struct last_good. Does not wait. */
json_t *graph_list_opened(const struct graph *graph);
