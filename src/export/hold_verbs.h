/* hold_verbs.h: how an operator sees and releases holds. Both calls may wait. */
#pragma once

#include "export/server.h"

/* Adds the writers to the entries of `status` for exports. */
void holds_describe(const struct graph *graph, const json_t *exports);

/* The verb `release-writer`. `outcome` says what was done, or why nothing was. */
int holds_release(struct server *server, const char *name, struct error *outcome);
