/* checked_config.h: runs every check of a config that needs no open disk. All calls block. */
#pragma once

#include "graph/core/spec.h"

/* Takes over the document's sources. */
int checked_config_build(struct document *document, struct checked_config **result,
                         struct error *error);
int checked_config_load(const char *path, struct checked_config **checked, struct error *error);

/* From what document_save() gave. Without any sources it succeeds, and gives NULL. */
int checked_config_restore(const json_t *sources, struct checked_config **checked,
                           struct error *error);

/* Combines this host's own sections with a cluster's, which are as document_save_part() gives. */
int checked_config_join(const struct document *own, const json_t *shared,
                        struct checked_config **checked, struct error *error);
void checked_config_free(struct checked_config *checked);

/* sharing.c: refuses parents that would corrupt each other's data, or read stale data. */
int check_writers(const struct checked_config *checked, struct error *error);

/* hierarchy.c: lists the sinks of each hierarchy, and refuses what a cluster cannot own. */
int find_hierarchies(struct checked_config *checked, struct error *error);
