/*
 * verify.c: comparing blocks with their fingerprints.
 *
 * A block in doubt that does not match may have been written just before a crash, and must stay
 * readable. It may also have rotted. So it is listed as unverified before it gets a new
 * fingerprint, and a redundant parent does not trust it.
 */
#include <inttypes.h>

#include "checksum.h"

#define ROW_BITS (UINT64_C(8) * ROW_BYTES)

static void set_unread(struct viola_transaction *transaction, uint64_t block, bool is_unread)
{
    viola_set_bits(transaction, UNREAD, &(uint64_t){block / ROW_BITS}, block % ROW_BITS, 1,
                   is_unread);
}

int block_postpone(struct viola_node *node, uint64_t block)
{
    struct viola_transaction transaction;
    int err = viola_set_unverified(node, block * BLOCK_BYTES, BLOCK_BYTES, true);

    viola_log(node, "the block at %" PRIu64 " cannot be read, and stays in doubt",
              block * BLOCK_BYTES);
    viola_begin(node, &transaction);
    set_unread(&transaction, block, true);
    return err ? err : viola_commit(&transaction, VIOLA_UNORDERED);
}

/* A write takes a block off the unverified list but leaves its bit, so both must be checked. */
static bool is_postponed(struct viola_node *node, uint64_t block)
{
    uint8_t row[ROW_BYTES];

    return viola_is_unverified(node, block * BLOCK_BYTES, BLOCK_BYTES) == 1 &&
           viola_get(node, UNREAD, &(uint64_t){block / ROW_BITS}, row) == 0 &&
           row[block % ROW_BITS / 8] >> block % 8 & 1;
}

int run_end_postponement(struct viola_node *node, const struct run *run)
{
    int err = 0;

    for (uint64_t block = run->first; !err && block < run->first + run->count; block++)
        if (is_postponed(node, block))
            err = viola_set_unverified(node, block * BLOCK_BYTES, BLOCK_BYTES, false);
    return err;
}

static int adopt(struct viola_node *node, uint64_t block, const uint8_t *print)
{
    struct checksum *checksum = viola_state(node);
    bool is_verified = recent_has(checksum, block, print);
    int err = is_verified ? 0 : viola_set_unverified(node, block * BLOCK_BYTES, BLOCK_BYTES, true);
    struct viola_transaction transaction;

    checksum->unverified += !err && !is_verified;
    if (err || viola_is_read_only(node))
        return err;
    viola_begin(node, &transaction);
    viola_patch(&transaction, PRINTS, &(uint64_t){block / checksum->row_blocks},
                block % checksum->row_blocks * checksum->hasher.size, print, checksum->hasher.size);
    set_unread(&transaction, block, false);
    viola_put_object(&transaction, "unverified", &checksum->unverified,
                     sizeof(checksum->unverified));
    return viola_commit(&transaction, VIOLA_UNORDERED);
}

int run_verify(struct viola_node *node, const struct run *run, const void *data, bool must_adopt)
{
    struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    uint8_t found[sizeof(run->prints)];
    int wrong = 0, err = 0;

    hasher_run(&checksum->hasher, data, run->count, found);
    if (memcmp(found, run->prints, run->count * size) == 0)
        return 0;
    for (uint64_t i = 0; !err && i < run->count; i++) {
        uint64_t block = run->first + i, offset = block * BLOCK_BYTES;

        if (print_is_none(checksum, run->prints, i) ||
            memcmp(found + i * size, run->prints + i * size, size) == 0)
            continue;
        if (viola_is_in_doubt(node, offset, BLOCK_BYTES) || is_postponed(node, block))
            err = adopt(node, block, found + i * size);
        else if (!wrong++)
            viola_log(node, "the block at %" PRIu64 " does not match its fingerprint", offset);
        if (err == -ENOSPC && !must_adopt)
            err = 0;
    }
    checksum->mismatches += (uint64_t)wrong;
    return err ? err : wrong;
}
