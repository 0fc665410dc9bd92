/*
 * checksum.h: a fingerprint for each block of 4096 bytes, in rows of one table.
 *
 * A fingerprint of all zeroes means that the block has none. Such a block reads as zeroes or, where
 * the layer lies on existing data, as whatever the child has.
 */
#pragma once

#include "hash.h"

#define BLOCK_BYTES UINT64_C(4096)
#define ROW_BYTES 256
#define RECENT_PRINTS 8192

enum table {
    PRINTS,
    UNREAD, /* a bit for each block in doubt that the job could not read */
};

/* The low half of a block's number, and the start of its fingerprint. */
struct recent_print {
    uint32_t block, print;
};

struct recent {
    uint64_t count; /* of all entries ever added */
    struct recent_print entries[RECENT_PRINTS];
};

struct checksum {
    unsigned hash;
    const char *key_file;

    struct hasher hasher;
    struct viola_child *child;
    struct recent *recent; /* or NULL */
    bool is_on_existing_data;
    uint64_t row_blocks, run_bytes;
    uint64_t mismatches, unverified, damaged, bytes_in_doubt;
};

/* Consecutive blocks and their fingerprints, at most as many as one transaction can describe. */
struct run {
    uint64_t first, count;
    uint8_t prints[2048];
};

/* A child's short last block has no fingerprint, since it would change when the child grows. */
static inline uint64_t block_count(const struct checksum *checksum)
{
    return viola_size(checksum->child) / BLOCK_BYTES;
}

/* io.c */
viola_handler checksum_read, checksum_write, checksum_clear, checksum_extents;

/* prints.c */
bool print_is_none(const struct checksum *checksum, const uint8_t *prints, uint64_t index);
uint64_t run_count_prints(const struct checksum *checksum, const struct run *run);

/* Loads the fingerprints of the run's blocks. May wait. */
int run_load(struct viola_node *node, struct run *run);
void run_store(const struct checksum *checksum, const struct run *run,
               struct viola_transaction *transaction);

/* Moves `block` up to the next block that has a fingerprint, or returns -ENOENT. After
 * VIOLA_CORRUPT, `block` is past the damaged rows. May wait. */
int next_print(struct viola_node *node, uint64_t *block, uint64_t end);

/* verify.c */

/* Compares blocks with their fingerprints. A block in doubt that differs gets a new fingerprint,
 * and is listed as unverified. Returns how many other blocks differ, or an error. A lack of space
 * for a new fingerprint is an error only with `must_adopt`. May wait. */
int run_verify(struct viola_node *node, const struct run *run, const void *data, bool must_adopt);

/* Keeps a block in doubt until it has been read or written. May wait. */
int block_postpone(struct viola_node *node, uint64_t block);

/* Ends block_postpone() for the blocks of a run that has just been verified. May wait. */
int run_end_postponement(struct viola_node *node, const struct run *run);

/* recent.c. recent_has() tells whether the block's last noted write had this fingerprint. */
void recent_add(const struct checksum *checksum, const struct run *run);
bool recent_has(const struct checksum *checksum, uint64_t block, const uint8_t *print);

/* scrub.c */
void scrub_report(struct viola_node *node);
int scrub_run(struct viola_node *node, struct viola_job *job);
int settle_run(struct viola_node *node, struct viola_job *job);

/* Ends the intent of a write whose fingerprints found no space, and leaves its range in doubt. */
void settle_later(struct viola_node *node, struct viola_intent *intent);

/* rollback.c: drops the fingerprints if the child has been rolled back. May wait. */
int rollback_follow(struct viola_node *node);

/* verbs.c */
extern const struct viola_verb checksum_verbs[];
