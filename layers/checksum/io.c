/*
 * io.c: every read is checked against a fingerprint.
 *
 * Invariants:
 *  - A block and its fingerprint change together under an exclusive lock.
 *  - A block that has a fingerprint is overwritten only under an intent. A keyed hash uses a record
 *    instead, since its fingerprints must never be taken from whatever the disk holds.
 *  - A block's first fingerprint becomes durable only after its data.
 */

#include "checksum.h"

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
        err = run_verify(node, &run, request->data, false);
    for (uint64_t i = 0; known < run.count && !checksum->is_on_existing_data && i < run.count; i++)
        if (print_is_none(checksum, run.prints, i))
            memset((char *)request->data + i * BLOCK_BYTES, 0, BLOCK_BYTES);
    return err > 0 ? VIOLA_CORRUPT : err;
}

static struct viola_recorded_write whole_blocks(const struct viola_request *request,
                                                const void *data)
{
    return (struct viola_recorded_write){
        0, (uint32_t)viola_round_down(request->length, BLOCK_BYTES), request->offset, data};
}

/* Recovery would repeat the failed write's record. A newer record of the child's data cancels
 * it. */
static void record_outcome(struct viola_node *node, const struct viola_request *request,
                           struct viola_transaction *transaction, const void *found)
{
    struct viola_recorded_write write = whole_blocks(request, found);
    struct viola_record record;

    if (viola_record(transaction, &record, &write, 1) < 0)
        return;
    viola_record_end(node, &record);
    /* Recovery might find no space to repeat either record. */
    viola_forget_records(node);
}

/* After a failed write, the blocks that did land get the `written` fingerprints, and the others
 * keep the `old` ones. Fails if the blocks cannot be read or the commit fails. */
static int salvage(struct viola_node *node, const struct viola_request *request, struct run *old,
                   const struct run *written)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    char *found = viola_buffer_get(node, old->count * BLOCK_BYTES);
    struct viola_transaction transaction;
    int err = viola_read(checksum->child, found, old->count * BLOCK_BYTES, request->offset);

    for (uint64_t i = 0; !err && i < old->count; i++) {
        uint8_t print[LONGEST_PRINT];

        hasher_run(&checksum->hasher, found + i * BLOCK_BYTES, 1, print);
        if (!print_is_none(checksum, old->prints, i) &&
            memcmp(print, written->prints + i * size, size) == 0)
            memcpy(old->prints + i * size, print, size);
    }
    viola_begin(node, &transaction);
    run_store(checksum, old, &transaction);
    if (!err && checksum->hasher.key)
        record_outcome(node, request, &transaction, found);
    else if (!err)
        err = viola_commit(&transaction, VIOLA_UNORDERED);
    viola_buffer_put(found);
    return err;
}

static int write_recorded(struct viola_node *node, const struct viola_request *request,
                          struct viola_transaction *transaction, bool *is_committed)
{
    const struct checksum *checksum = viola_state(node);
    struct viola_recorded_write write = whole_blocks(request, request->data);
    struct viola_record record;
    int err = viola_record(transaction, &record, &write, 1);

    *is_committed = !err;
    if (err)
        return err;
    int record_err = viola_record_wait(node, &record);
    /* Write even if the wait has failed: the new fingerprints are committed, and the old data would
     * not match them. */
    err = viola_submit(checksum->child, request);
    viola_record_end(node, &record);
    return err ? err : record_err;
}

static int write_run(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    struct viola_transaction transaction;
    struct viola_intent intent;
    struct run old, run;

    start_run(&old, request);
    int err = run_load(node, &old);
    if (err)
        return err;

    uint64_t known = run_count_prints(checksum, &old);
    start_run(&run, request);
    hasher_run(&checksum->hasher, request->data, run.count, run.prints);
    viola_begin(node, &transaction);
    run_store(checksum, &run, &transaction);
    if (checksum->hasher.key && run.count) {
        bool is_committed;

        err = write_recorded(node, request, &transaction, &is_committed);
        if (err && is_committed)
            salvage(node, request, &old, &run);
        return err;
    }

    err = known ? viola_intent_begin(node, &intent, request->offset, request->length) : 0;
    if (err)
        return err;
    if (known)
        recent_add(checksum, &run);
    err = viola_submit(checksum->child, request);
    if (!err)
        err = viola_commit(&transaction, known == run.count ? VIOLA_UNORDERED : 0);
    if (err && known && salvage(node, request, &old, &run) == -ENOSPC)
        settle_later(node, &intent);
    else if (known)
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
        uint64_t count = viola_min(end - *block, checksum->row_blocks - index);
        size_t size = checksum->hasher.size;

        if (count == checksum->row_blocks)
            viola_delete(&transaction, PRINTS, &key);
        else
            viola_patch(&transaction, PRINTS, &key, index * size, zeroes, count * size);
        *block += count;
    }
    if (checksum->hasher.key)
        return viola_commit(&transaction, VIOLA_UNORDERED);

    /* The child may change before this commit is durable, and the intent covers that time. */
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

    /* On existing data, a block without a fingerprint is read unchecked. So the fingerprints may go
     * only if the child cannot refuse the request afterwards. */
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

    /* The range already reads as zeroes, so the child only needs to free or keep the space. */
    if (request->op == VIOLA_ZERO && (request->flags & ~(uint32_t)VIOLA_FAST_ZERO) != VIOLA_NO_HOLE)
        below.flags |= VIOLA_FAST_ZERO;
    err = viola_submit(checksum->child, &below);
    return err == -EOPNOTSUPP ? 0 : err;
}

int checksum_extents(struct viola_node *node, const struct viola_request *request)
{
    const struct checksum *checksum = viola_state(node);
    uint64_t first = request->offset / BLOCK_BYTES, end = first + request->length / BLOCK_BYTES;
    uint64_t block = first, known = 0;
    struct run run = {first, viola_min(end - first, checksum->run_bytes / BLOCK_BYTES)};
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

int checksum_read(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_SHARED, read_run);
}

int checksum_write(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_EXCLUSIVE, write_run);
}

int checksum_clear(struct viola_node *node, const struct viola_request *request)
{
    return under_lock(node, request, VIOLA_EXCLUSIVE, clear_range);
}
