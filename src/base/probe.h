/* probe.h: finding out whether a path's file system hangs, without hanging on it. */
#pragma once

#include "base/util.h"

/* Returns false if looking the path up takes over 2 s. Later calls then return false at once, until
 * that lookup ends. Blocks. */
bool path_answers(const char *path);

/* A path whose lookup has been given up and is still going on, or NULL. Interned. */
const char *unanswered_path(void);
