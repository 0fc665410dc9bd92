/*
 * checksum.c: every read is checked against a fingerprint.
 *
 * Invariants:
 *  - A block and its fingerprint change together under an exclusive lock.
 *  - A block that has a fingerprint is overwritten only under an intent, or with a keyed hash,
 * under a record: a keyed fingerprint is never taken from what the disk happens to hold.
 *  - A block's first fingerprint becomes durable only after its data.
 */
#include "checksum.h"

#include <string.h>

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
    struct viola_transaction transaction;
    uint8_t proof[LONGEST_PRINT] = {0};
    int err = open_hasher(node, proof);

    checksum_close(node);
    viola_begin(node, &transaction);
    viola_put_object(&transaction, "proof", proof, sizeof(proof));
    return err ? err : viola_commit(&transaction, 0);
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
    checksum->row_blocks = ROW_BYTES / size;
    checksum->run_bytes = least(sizeof((struct run){0}.prints) / size, 256) * BLOCK_BYTES;
    viola_set_limits(node, BLOCK_BYTES, (uint32_t)checksum->run_bytes);

    int err = viola_reserve(node, checksum->run_bytes);
    if (!err)
        err = load_objects(node);
    checksum->bytes_in_doubt = viola_doubt(node, &offset, &length);
    if (!err && checksum->bytes_in_doubt && !viola_is_read_only(node))
        err = viola_job_start(node, "settle", settle_run);
    if (err)
        checksum_close(node);
    return err;
}

static void start_run(struct run *run, const struct viola_request *request)
{
    run->first = request->offset / BLOCK_BYTES;
    run->count = request->length / BLOCK_BYTES;
}

static int read_run(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    struct run run;

    start_run(&run, request);
    int err = run_load(node, &run);
    if (err)
        return err;

    uint64_t known = run_count_prints(checksum, &run);
    if (known || checksum->is_on_existing_data)
        err = viola_submit(checksum->child, request);
    if (!err && known)
        err = run_verify(node, &run, request->data);
    for (uint64_t i = 0; known < run.count && !checksum->is_on_existing_data && i < run.count; i++)
        if (print_is_none(checksum, run.prints, i))
            memset((char *)request->data + i * BLOCK_BYTES, 0, BLOCK_BYTES);
    return err > 0 ? VIOLA_CORRUPT : err;
}

static int write_recorded(struct viola_node *node, const struct viola_request *request,
                          struct viola_transaction *transaction)
{
    const struct checksum *checksum = viola_state(node);
    struct viola_recorded_write write = {
        0, (uint32_t)(request->length - request->length % BLOCK_BYTES), request->offset,
        request->data};
    struct viola_record record;
    int err = viola_record(transaction, &record, &write, 1);

    if (err)
        return err;
    int record_err = viola_record_wait(node, &record);
    /* The new fingerprints stand either way, so the old blocks would no longer match. */
    err = viola_submit(checksum->child, request);
    viola_record_end(node, &record);
    return err ? err : record_err;
}

/* After a write that failed: the blocks of it that did land get their new fingerprints. */
static void salvage(struct viola_node *node, const struct run *written)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    char *block = viola_buffer_get(node, BLOCK_BYTES);
    struct viola_transaction transaction;
    struct run kept = {written->first, written->count};
    int err = run_load(node, &kept);

    for (uint64_t i = 0; !err && i < kept.count; i++) {
        uint8_t print[LONGEST_PRINT];

        if (print_is_none(checksum, kept.prints, i))
            continue;
        err = viola_read(checksum->child, block, BLOCK_BYTES, (kept.first + i) * BLOCK_BYTES);
        hasher_run(&checksum->hasher, block, 1, print);
        if (!err && memcmp(print, written->prints + i * size, size) == 0)
            memcpy(kept.prints + i * size, print, size);
    }
    viola_buffer_put(block);
    viola_begin(node, &transaction);
    run_store(checksum, &kept, &transaction);
    if (!err)
        viola_commit(&transaction, VIOLA_UNORDERED);
}

static int write_run(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    struct viola_transaction transaction;
    struct viola_intent intent;
    struct run run;

    start_run(&run, request);
    int err = run_load(node, &run);
    if (err)
        return err;

    uint64_t known = run_count_prints(checksum, &run);
    hasher_run(&checksum->hasher, request->data, run.count, run.prints);
    viola_begin(node, &transaction);
    run_store(checksum, &run, &transaction);
    if (checksum->hasher.key && run.count)
        return write_recorded(node, request, &transaction);

    err = known ? viola_intent_begin(node, &intent, request->offset, request->length) : 0;
    if (err)
        return err;
    err = viola_submit(checksum->child, request);
    if (!err)
        err = viola_commit(&transaction, known == run.count ? VIOLA_UNORDERED : 0);
    if (err && known)
        salvage(node, &run);
    if (known)
        viola_intent_end(node, &intent);
    return err;
}

/* Drops the fingerprints from `block` on, as far as one transaction goes. */
static int clear_some(struct viola_node *node, uint64_t *block, uint64_t end)
{
    static const uint8_t zeroes[ROW_BYTES];
    const struct checksum *checksum = viola_state(node);
    struct viola_transaction transaction;
    struct viola_intent intent;
    uint64_t first = *block;

    viola_begin(node, &transaction);
    for (size_t rows = 0; *block < end && rows < VIOLA_MAX_CHANGES; rows++) {
        uint64_t key = *block / checksum->row_blocks, index = *block % checksum->row_blocks;
        uint64_t count = least(end - *block, checksum->row_blocks - index);
        size_t size = checksum->hasher.size;

        if (count == checksum->row_blocks)
            viola_delete(&transaction, PRINTS, &key);
        else
            viola_patch(&transaction, PRINTS, &key, index * size, zeroes, count * size);
        *block += count;
    }
    if (checksum->hasher.key)
        return viola_commit(&transaction, VIOLA_UNORDERED);

    /* The intent outlasts the wait for this to be durable, while the child may already change. */
    int err =
        viola_intent_begin(node, &intent, first * BLOCK_BYTES, (*block - first) * BLOCK_BYTES);
    if (err)
        return err;
    err = viola_commit(&transaction, VIOLA_UNORDERED);
    viola_intent_end(node, &intent);
    return err;
}

static int clear_range(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    uint64_t block = request->offset / BLOCK_BYTES, end = block + request->length / BLOCK_BYTES;
    struct viola_request below = *request;
    int err;

    /* Here a block without a fingerprint goes unchecked, so the child must not refuse afterwards.
     */
    if (checksum->is_on_existing_data &&
        (checksum->hasher.key || (request->flags & VIOLA_FAST_ZERO)))
        return -EOPNOTSUPP;
    while (!(err = next_print(node, &block, end)) && !(err = clear_some(node, &block, end)))
        continue;
    err = err == -ENOENT ? 0 : err;
    if (!err && checksum->hasher.key)
        err = viola_sync(node);
    if (err || checksum->is_on_existing_data)
        return err ? err : viola_submit(checksum->child, request);

    /* The range reads as zeroes by now, so all that the child can add is to free or keep space. */
    if (request->op == VIOLA_ZERO && (request->flags & ~(uint32_t)VIOLA_FAST_ZERO) != VIOLA_NO_HOLE)
        below.flags |= VIOLA_FAST_ZERO;
    err = viola_submit(checksum->child, &below);
    return err == -EOPNOTSUPP ? 0 : err;
}

static int describe_range(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    uint64_t first = request->offset / BLOCK_BYTES, end = first + request->length / BLOCK_BYTES;
    uint64_t block = first, known = 0;
    struct run run = {first, least(end - first, checksum->run_bytes / BLOCK_BYTES)};
    int err = next_print(node, &block, end);

    if (err && err != -ENOENT)
        return err;

    uint64_t gap = err ? request->length : (block - first) * BLOCK_BYTES;
    if (gap && checksum->is_on_existing_data)
        return viola_forward_part(checksum->child, request, 0, gap, request->offset);
    err = gap ? 0 : run_load(node, &run);
    while (!gap && !err && known < run.count && !print_is_none(checksum, run.prints, known))
        known++;
    viola_extent_add(request, gap ? gap : known * BLOCK_BYTES,
                     gap ? VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO : 0);
    return err;
}

static int under_lock(struct viola_node *node, const struct viola_request *request,
                      enum viola_lock_mode mode, viola_handler *handler)
{
    struct viola_lock lock;

    viola_lock(node, &lock, request->offset, request->length, mode);
    int err = handler(node, request);
    viola_unlock(node, &lock);
    return err;
}

static int checksum_read(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_SHARED, read_run);
}

static int checksum_write(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_EXCLUSIVE, write_run);
}

static int checksum_clear(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_EXCLUSIVE, clear_range);
}

VIOLA_LAYER(
        .name = "checksum", .summary = "checks every read against a fingerprint of each block",
        .children = {1, 1}, .flags = VIOLA_TRANSPARENT | VIOLA_VERIFIES,
        .state_size = sizeof(struct checksum),
        .params = VIOLA_PARAMS(VIOLA_CHOICE(struct checksum, hash, "the fingerprint",
                                            .choices = HASH_NAMES, .fallback = "crc32c"),
                               VIOLA_PATH(struct checksum, key_file, "the key for blake2b",
                                          .flags = VIOLA_KEEPS_DATA)),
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
        .trim = checksum_clear, .extents = describe_range);
