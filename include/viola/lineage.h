/*
 * viola/lineage.h: which volumes a published volume was copied from.
 *
 * An export without `allow` is no more open than the exports of the volumes that its data came
 * from. The engine knows that `db@monday` comes from `db`. A layer with clones tells it the rest.
 */
#ifndef VIOLA_LINEAGE_H
#define VIOLA_LINEAGE_H

#include <viola/request.h>

/* A set of volume names, which is empty when zeroed. Store it with a clone, so that it outlasts the
 * volumes that it names. */
struct viola_lineage {
    uint64_t bits[5];
};

/* "db@monday" and "db+WORD" count as "db". */
VIOLA_API void viola_lineage_add(struct viola_lineage *lineage, const char *name);
VIOLA_API void viola_lineage_merge(struct viola_lineage *lineage,
                                   const struct viola_lineage *other);

/* Sets a volume's lineage. Call this after viola_publish(), before the next wait. */
VIOLA_API void viola_set_lineage(struct viola_node *volume, const struct viola_lineage *lineage);

#endif
