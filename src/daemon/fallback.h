/*
 * fallback.h: a start with an edit that `apply` would refuse.
 *
 * The hierarchy with that edit gets its layers from the last good config. Disks, exports and
 * settings always come from the file, so nothing that the operator has taken out is opened.
 */
#pragma once

#include "graph/check/checked_config.h"

/* May replace `*checked` with a config that falls back. Fails if the edit would take effect and
 * there is nothing to fall back to. Blocks. */
int fallback_choose(struct checked_config **checked, struct error *error);

/* Once the graph has opened: falls back from an edit that only the disks could refuse, such as
 * another cipher. The caller holds `changing`. May wait. */
void fallback_review(void);

/* Blocks. Fails for a config that fallback_choose() would not serve as it is. */
int fallback_check(const struct checked_config *checked, struct error *error);

/* Adds the edits that the start has refused to the problems of `status`. */
void fallback_describe(json_t *problems);

/* Call this after an `apply`, when the file and the graph agree again. */
void fallback_end(void);

/* Records the running config and its open nodes as the last good ones. Not for the middle of a
 * change. May wait. */
void fallback_record(void);
