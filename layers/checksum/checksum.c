/* checksum.c: the layer: its keys, its store, and how it opens. */

#include "checksum.h"

static int checksum_check(struct viola_node *node)
{
    const struct checksum *checksum = viola_state(node);

    if ((checksum->hash == HASH_BLAKE2B) == (checksum->key_file != NULL))
        return 0;
    return viola_fail(node, EINVAL, "'hash = blake2b' and 'key-file' go together");
}

static void checksum_schema(struct viola_node *node, struct viola_schema *schema)
{
    const struct checksum *checksum = viola_state(node);

    schema->flags = checksum->hash == HASH_BLAKE2B ? VIOLA_RECORDS : 0;
    schema->tables[PRINTS] =
        (struct viola_table){1, ROW_BYTES, ROW_BYTES / hash_size(checksum->hash) * BLOCK_BYTES};
    schema->tables[UNREAD] = (struct viola_table){1, ROW_BYTES};
    schema->hardened_size = checksum->hash == HASH_BLAKE2B ? 0 : sizeof(struct recent);
}

/* The fingerprint of a known block tells a wrong key from a damaged disk. */
static int open_hasher(struct viola_node *node, uint8_t *proof)
{
    static const char known[BLOCK_BYTES] = "viola";
    struct checksum *checksum = viola_state(node);
    int err = hasher_open(node, &checksum->hasher, checksum->hash, checksum->key_file);

    if (!err)
        hasher_run(&checksum->hasher, known, 1, proof);
    return err;
}

static void checksum_close(struct viola_node *node)
{
    struct checksum *checksum = viola_state(node);

    hasher_close(&checksum->hasher);
}

static int checksum_format(struct viola_node *node)
{
    uint8_t proof[LONGEST_PRINT] = {0};
    const struct checksum *checksum = viola_state(node);
    int err = checksum->key_file ? viola_secret_check_file(node, checksum->key_file) : 0;

    if (!err)
        err = open_hasher(node, proof);
    checksum_close(node);
    return err ? err : viola_save_object(node, "proof", proof, sizeof(proof), 0);
}

static int load_objects(struct viola_node *node)
{
    struct checksum *checksum = viola_state(node);
    uint8_t proof[LONGEST_PRINT] = {0}, stored[LONGEST_PRINT];
    int err = open_hasher(node, proof);

    viola_get_object(node, "unverified", &checksum->unverified, sizeof(checksum->unverified));
    if (err || !checksum->hasher.key)
        return err;
    err = viola_get_object(node, "proof", stored, sizeof(stored));
    if (!err && memcmp(proof, stored, sizeof(proof)) != 0)
        return viola_fail(node, EPERM, "%s is not the key that it was formatted with",
                          checksum->key_file);
    return err;
}

static int checksum_open(struct viola_node *node)
{
    struct checksum *checksum = viola_state(node);
    size_t size = hash_size(checksum->hash);
    uint64_t offset, length;

    checksum->child = viola_member(node, 0);
    checksum->is_on_existing_data = viola_given(node, "metadata");
    checksum->recent = viola_hardened(node, NULL);
    checksum->row_blocks = ROW_BYTES / size;
    checksum->run_bytes = viola_min(sizeof((struct run){0}.prints) / size, 256) * BLOCK_BYTES;
    viola_set_limits(node, BLOCK_BYTES, (uint32_t)checksum->run_bytes);

    int err = viola_reserve(node, checksum->run_bytes);
    if (!err)
        err = load_objects(node);
    if (!err)
        err = rollback_follow(node);
    viola_scrub_load(node, &checksum->damaged, scrub_run);
    scrub_report(node);
    checksum->bytes_in_doubt = viola_doubt(node, &offset, &length);
    if (!err && checksum->bytes_in_doubt && !viola_is_read_only(node))
        err = viola_job_start(node, "settle", settle_run);
    if (err)
        checksum_close(node);
    return err;
}

VIOLA_LAYER(
        .name = "checksum", .summary = "checks every read against a fingerprint of each block",
        .children = {1, 1}, .flags = VIOLA_TRANSPARENT | VIOLA_VERIFIES,
        .state_size = sizeof(struct checksum),
        .params = VIOLA_PARAMS(VIOLA_CHOICE(struct checksum, hash, "the fingerprint",
                                            .choices = HASH_NAMES, .fallback = "crc32c"),
                               VIOLA_PATH(struct checksum, key_file, "the key for blake2b",
                                          .flags = VIOLA_KEEPS_DATA | VIOLA_KEY_FILE)),
        .status = VIOLA_PARAMS(
            VIOLA_CHOICE(struct checksum, hash, "the fingerprint", .choices = HASH_NAMES),
            VIOLA_NUMBER(struct checksum, mismatches,
                         "times a block did not match, since it opened"),
            VIOLA_NUMBER(struct checksum, damaged, "blocks that the last scrub could not verify"),
            VIOLA_NUMBER(struct checksum, unverified, "blocks fingerprinted anew after crashes"),
            VIOLA_SIZE(struct checksum, bytes_in_doubt, "what is still to be gone over after one")),
        .verbs = checksum_verbs, .check = checksum_check, .schema = checksum_schema,
        .format = checksum_format, .open = checksum_open, .close = checksum_close,
        .read = checksum_read, .write = checksum_write, .zero = checksum_clear,
        .trim = checksum_clear, .extents = checksum_extents);
