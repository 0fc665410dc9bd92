/*
 * checksum.c: verifies that a slot still holds what was written to it.
 *
 * The checksum covers the block's number too. So it also detects a lost or misdirected write, after
 * which the slot still holds an earlier block.
 */
#include <isa-l/crc.h>

#include "cache.h"

uint32_t checksum_of(uint64_t block, const char *data)
{
    uint32_t seed = crc32_iscsi((unsigned char *)&block, sizeof(block), UINT32_MAX);

    return crc32_iscsi((unsigned char *)data, BLOCK_BYTES, seed);
}

int checksums_verify(struct cache *cache, uint64_t block, const struct entry *entries, size_t count,
                     const char *data)
{
    uint32_t sums[WINDOW_BLOCKS];
    uint64_t row = UINT64_MAX;

    for (size_t i = 0; i < count; i++) {
        uint32_t slot = entries[i].slot;

        if (!(entries[i].state & IS_CHECKED))
            continue;
        if (row != slot / WINDOW_BLOCKS) {
            row = slot / WINDOW_BLOCKS;

            int err = viola_get(cache->node, CHECKSUMS, &row, sums);
            if (err && err != -ENOENT)
                return err;
        }
        if (sums[slot % WINDOW_BLOCKS] != checksum_of(block + i, data + i * BLOCK_BYTES))
            return VIOLA_CORRUPT;
    }
    return 0;
}
