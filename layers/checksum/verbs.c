/* verbs.c: the verbs of the checksum layer. */
#include <ctype.h>
#include <inttypes.h>
#include <sodium.h>

#include "checksum.h"

#define ROWS_PER_STEP 256

struct query {
    uint64_t offset, length;
    const char *hash;
};

struct answer {
    uint64_t offset;
    const char *hash;
};

static int start_scrub(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return viola_job_start(node, "scrub", scrub_run);
}

static int trust_all(struct viola_node *node, struct viola_job *job, const void *unused)
{
    const struct checksum *checksum = viola_state(node);
    int err = viola_set_unverified(node, 0, viola_size(checksum->child), false);

    return err ? err : viola_sync(node);
}

static int print_fingerprints(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct checksum *checksum = viola_state(node);
    const struct query *query = arguments;
    uint64_t size = viola_size(checksum->child), end = query->offset + query->length;

    if (end > size)
        return viola_fail(node, EINVAL, "the range reaches past its %" PRIu64 " bytes", size);
    if (query->length > VIOLA_MAX_ROWS * BLOCK_BYTES)
        return viola_fail(node, EINVAL, "the length is over the limit of 64 MiB");
    for (uint64_t block = query->offset / BLOCK_BYTES; block * BLOCK_BYTES < end; block++) {
        char text[2 * LONGEST_PRINT + 1];
        struct run run = {block, 1};
        int err = run_load(node, &run);

        if (err)
            return err;
        sodium_bin2hex(text, sizeof(text), run.prints, checksum->hasher.size);
        viola_job_print(job,
                        &(struct answer){block * BLOCK_BYTES,
                                         print_is_none(checksum, run.prints, 0) ? NULL : text});
    }
    return 0;
}

static bool parse_print(const char *text, size_t size, uint8_t *print)
{
    if (text[0] == '0' && tolower(text[1]) == 'x')
        text += 2;
    return strlen(text) == 2 * size &&
           sodium_hex2bin(print, size, text, 2 * size, NULL, NULL, NULL) == 0;
}

static int find_blocks(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    uint8_t wanted[LONGEST_PRINT] = {0}, row[ROW_BYTES];
    uint64_t key = 0, last = block_count(checksum) / checksum->row_blocks;
    int err;

    if (!parse_print(((const struct query *)arguments)->hash, size, wanted))
        return viola_fail(node, EINVAL, "a fingerprint here is %zu hexadecimal digits", 2 * size);
    for (uint64_t rows = 1; !(err = viola_seek(node, PRINTS, &key, &last, row)); key++, rows++) {
        uint64_t first = key * checksum->row_blocks;

        for (uint64_t i = 0; i < checksum->row_blocks; i++)
            if (memcmp(row + i * size, wanted, size) == 0 && !print_is_none(checksum, row, i) &&
                !viola_job_print(job, &(struct answer){(first + i) * BLOCK_BYTES}))
                return 0;
        if (rows % ROWS_PER_STEP == 0 && !viola_job_progress(job, first, block_count(checksum)))
            return 0;
    }
    return err == -ENOENT ? 0 : err;
}

const struct viola_verb checksum_verbs[] = {
    {"scrub", "checks every block in the background", start_scrub, .flags = VIOLA_HARMLESS},
    {"fingerprint", "prints the offset and fingerprint of each block", print_fingerprints,
     VIOLA_PARAMS(VIOLA_SIZE(struct query, offset, "the first byte", .flags = VIOLA_REQUIRED),
                  VIOLA_SIZE(struct query, length, "the bytes", .fallback = "1", .minimum = 1)),
     sizeof(struct query),
     VIOLA_PARAMS(VIOLA_SIZE(struct answer, offset, "of the block"),
                  VIOLA_TEXT(struct answer, hash, "in hexadecimal")),
     VIOLA_HARMLESS},
    {"find", "prints the offsets of the blocks that have a fingerprint", find_blocks,
     VIOLA_PARAMS(VIOLA_TEXT(struct query, hash, "in hexadecimal", .flags = VIOLA_REQUIRED)),
     sizeof(struct query), VIOLA_PARAMS(VIOLA_SIZE(struct answer, offset, "of the block")),
     VIOLA_HARMLESS},
    VIOLA_UNVERIFIED_VERB,
    {"trust", "takes the unverified blocks as they are", trust_all, .flags = VIOLA_WRITES},
    {0},
};
