/*
 * hooks.h: what the rest of the engine calls in the store.
 *
 * The graph calls these through struct store_hooks, which describes them. Those that return an int
 * may wait.
 */
#pragma once

#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/io/request.h"
