/*
 * lineage.c: the set of volume names that a volume descends from, as a Bloom filter.
 *
 * A filter has a fixed size, however long a chain of clones is. It can wrongly include a name,
 * which may refuse a client but never admits one. Layers store lineages on disks, so the hash must
 * not change.
 */

#include "base/text.h"
#include "graph/volume/volume.h"

#define BITS_PER_NAME 12

void viola_lineage_add(struct viola_lineage *lineage, const char *name)
{
    uint64_t hash = hash_bytes(0, name, strcspn(name, "@+"));

    for (int i = 0; i < BITS_PER_NAME; i++) {
        hash = (hash ^ hash >> 31) * UINT64_C(0x9e3779b97f4a7c15);

        uint64_t bit = (hash >> 32) % (8 * sizeof(lineage->bits));
        lineage->bits[bit / 64] |= UINT64_C(1) << bit % 64;
    }
}

void viola_lineage_merge(struct viola_lineage *lineage, const struct viola_lineage *other)
{
    for (size_t i = 0; i < COUNT_OF(lineage->bits); i++)
        lineage->bits[i] |= other->bits[i];
}

bool lineage_includes(const struct viola_lineage *lineage, const struct viola_lineage *part)
{
    for (size_t i = 0; i < COUNT_OF(lineage->bits); i++)
        if (part->bits[i] & ~lineage->bits[i])
            return false;
    return true;
}
