/* prints.c: loading and storing runs of fingerprints ("prints" for short). */

#include "checksum.h"

bool print_is_none(const struct checksum *checksum, const uint8_t *prints, uint64_t index)
{
    return viola_is_zero(prints + index * checksum->hasher.size, checksum->hasher.size);
}

uint64_t run_count_prints(const struct checksum *checksum, const struct run *run)
{
    uint64_t count = 0;

    for (uint64_t i = 0; i < run->count; i++)
        count += !print_is_none(checksum, run->prints, i);
    return count;
}

int run_load(struct viola_node *node, struct run *run)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    uint8_t row[ROW_BYTES];

    for (uint64_t done = 0, count; done < run->count; done += count) {
        uint64_t key = (run->first + done) / checksum->row_blocks;
        uint64_t index = (run->first + done) % checksum->row_blocks;
        int err = viola_get(node, PRINTS, &key, row);

        if (err && err != -ENOENT)
            return err;
        count = viola_min(run->count - done, checksum->row_blocks - index);
        memcpy(run->prints + done * size, row + index * size, count * size);
    }
    return 0;
}

void run_store(const struct checksum *checksum, const struct run *run,
               struct viola_transaction *transaction)
{
    size_t size = checksum->hasher.size;

    for (uint64_t done = 0, count; done < run->count; done += count) {
        uint64_t key = (run->first + done) / checksum->row_blocks;
        uint64_t index = (run->first + done) % checksum->row_blocks;

        count = viola_min(run->count - done, checksum->row_blocks - index);
        viola_patch(transaction, PRINTS, &key, index * size, run->prints + done * size,
                    count * size);
    }
}

int next_print(struct viola_node *node, uint64_t *block, uint64_t end)
{
    const struct checksum *checksum = viola_state(node);
    uint8_t row[ROW_BYTES];

    while (*block < end) {
        uint64_t key = *block / checksum->row_blocks;
        int err =
            viola_seek(node, PRINTS, &key, &(uint64_t){(end - 1) / checksum->row_blocks}, row);

        if (err && err != VIOLA_CORRUPT)
            return err;
        if (key > *block / checksum->row_blocks)
            *block = viola_min(key, end) * checksum->row_blocks;
        if (err)
            return err;
        for (; *block < end && *block / checksum->row_blocks == key; ++*block)
            if (!print_is_none(checksum, row, *block % checksum->row_blocks))
                return 0;
    }
    return -ENOENT;
}
