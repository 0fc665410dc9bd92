/*
 * last_good.h: the last config that worked, which `state-dir` keeps for violad and violactl.
 *
 * A host in a cluster keeps none, since its nodes come from etcd. These calls block.
 */
#pragma once

#include "graph/check/edit.h"

/* Loads the record of the daemon that `next` configures. Without a usable record, `last` is
 * empty. */
void last_good_load(struct last_good *last, const struct checked_config *next);
void last_good_free(struct last_good *last);

/* Takes over `opened`. It does not block. */
json_t *last_good_describe(const struct checked_config *checked, json_t *opened);

/* Nodes that have opened under the same config before stay listed. */
int last_good_save(const json_t *description, const struct settings *settings, struct error *error);
