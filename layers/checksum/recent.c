/*
 * recent.c: the fingerprints of the last overwrites, in memory that outlives the daemon.
 *
 * A fingerprint is noted before the child is written. So if the daemon dies after the write and
 * before the commit, the block can still be verified.
 */

#include "checksum.h"

static struct recent_print shorten(uint64_t block, const uint8_t *print)
{
    struct recent_print entry = {(uint32_t)block};

    memcpy(&entry.print, print, sizeof(entry.print));
    return entry;
}

void recent_add(const struct checksum *checksum, const struct run *run)
{
    struct recent *recent = checksum->recent;

    for (uint64_t i = 0; recent && i < run->count; i++)
        recent->entries[recent->count++ % RECENT_PRINTS] =
            shorten(run->first + i, run->prints + i * checksum->hasher.size);
}

bool recent_has(const struct checksum *checksum, uint64_t block, const uint8_t *print)
{
    const struct recent *recent = checksum->recent;
    struct recent_print wanted = shorten(block, print);

    for (uint64_t age = 1; recent && age <= viola_min(recent->count, RECENT_PRINTS); age++) {
        const struct recent_print *entry = &recent->entries[(recent->count - age) % RECENT_PRINTS];

        if (entry->block == wanted.block)
            return entry->print == wanted.print;
    }
    return false;
}
