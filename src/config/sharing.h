/* sharing.h: what `single-writer` means for a node that has several exports. */
#pragma once

#include "config/config.h"

/* Sets `sharing` from the key. */
int sharing_parse(struct export_config *export, struct error *error);

/* The rule for clients that reach the named node through `route`. Never SHARING_UNSET. */
enum sharing sharing_of(const struct config *config, const struct export_config *route,
                        const char *node);

/* An export of the node with a writable device, or NULL. Exports that do not share are
 * preferred. */
const struct export_config *sharing_find_device(const struct config *config, const char *node);
