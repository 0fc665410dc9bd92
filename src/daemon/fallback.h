/*
 * fallback.h: a start with an edit that `apply` would refuse.
 *
 * The hierarchy with that edit gets its layers from the last good config. Disks, exports and
 * settings always come from the file, so nothing that the operator has taken out is opened.
 */
#pragma once

#include "graph/check/checked_config.h"

/* Blocks. May put another checked config in the place of this one. Fails if the edit would take
 * effect and there is nothing to go back to. */
int fallback_choose(struct checked_config **checked, struct error *error);

/* Once the graph has opened: goes back for an edit that only the disks could refuse, such as
 * another cipher. The caller holds `changing`. May wait. */
void fallback_review(void);

/* Blocks. Fails for a config that fallback_choose() would not serve as it is. */
int fallback_check(const struct checked_config *checked, struct error *error);

/* Adds the edits that the start has refused to the problems of `status`. */
void fallback_describe(json_t *problems);

/* After an `apply`: the file and the graph agree again. */
void fallback_end(void);

/* Records the running config and its open nodes as the last good ones. Not for the middle of a
 * change. May wait. */
void fallback_record(void);
