/* scrub.c: the steps of the scrub, and of the job `settle`, which checks what a crash left in
 * doubt. */
#include <inttypes.h>

#include "checksum.h"

#define TRIES 3 /* before a block in doubt counts as unreadable */

/* Existing data gets its first fingerprints here. */
static int fingerprint_missing(struct viola_node *node, struct run *run, const char *data)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    struct viola_transaction transaction;
    struct run found = {run->first, run->count};

    hasher_run(&checksum->hasher, data, run->count, found.prints);
    /* Reload the fingerprints, since run_verify() may have replaced those of blocks in doubt. */
    int err = run_load(node, run);
    for (uint64_t i = 0; i < run->count; i++)
        if (print_is_none(checksum, run->prints, i))
            memcpy(run->prints + i * size, found.prints + i * size, size);
    viola_begin(node, &transaction);
    run_store(checksum, run, &transaction);
    return err ? err : viola_commit(&transaction, 0);
}

/* Returns how many blocks do not match, or an error. */
static int check_run(struct viola_node *node, uint64_t first, uint64_t count, bool adopts)
{
    const struct checksum *checksum = viola_state(node);
    struct run run = {first, count};
    struct viola_lock lock;

    viola_lock(node, &lock, first * BLOCK_BYTES, count * BLOCK_BYTES, VIOLA_EXCLUSIVE);
    char *data = viola_buffer_get(node, count * BLOCK_BYTES);
    int result = run_load(node, &run);
    uint64_t known = result ? 0 : run_count_prints(checksum, &run);
    if (!result && (known || adopts))
        result = viola_read(checksum->child, data, count * BLOCK_BYTES, first * BLOCK_BYTES);
    if (!result && known)
        result = run_verify(node, &run, data, true);
    if (!result && known)
        result = run_end_postponement(node, &run);

    int err = result >= 0 && adopts && known < count ? fingerprint_missing(node, &run, data) : 0;
    viola_buffer_put(data);
    viola_unlock(node, &lock);
    return err ? err : result;
}

enum purpose {
    VERIFY,
    VERIFY_AND_ADOPT,
    SETTLE,
};

static int settle_unreadable(struct viola_node *node, uint64_t block)
{
    for (int tries = 1; tries < TRIES; tries++)
        if (check_run(node, block, 1, false) >= 0)
            return 0;
    return block_postpone(node, block);
}

/* A run that fails is tried again block by block. A scrub counts an unreadable block as damaged,
 * and `settle` keeps just that block in doubt. */
static int check_or_split(struct viola_node *node, uint64_t first, uint64_t count,
                          enum purpose purpose)
{
    int result = check_run(node, first, count, purpose == VERIFY_AND_ADOPT), total = 0;

    if (result >= 0 || result == VIOLA_GONE || result == -ENOSPC)
        return result;
    if (count == 1)
        return purpose == SETTLE && result != VIOLA_CORRUPT ? settle_unreadable(node, first) : 1;
    for (uint64_t i = 0; total >= 0 && i < count; i++) {
        result = check_or_split(node, first + i, 1, purpose);
        total = result < 0 ? result : total + result;
    }
    return total;
}

/* Checks the next run of the sweep. Returns how many blocks are damaged, or an error. */
static int check_next(struct viola_sweep *sweep, enum purpose purpose)
{
    const struct checksum *checksum = viola_state(sweep->node);
    uint64_t block = sweep->offset / BLOCK_BYTES, end = sweep->end / BLOCK_BYTES;
    int err = purpose == VERIFY_AND_ADOPT ? 0 : next_print(sweep->node, &block, end);

    if (err == -ENOENT || block >= end)
        block = end;

    uint64_t count = err ? 0 : viola_min(end - block, checksum->run_bytes / BLOCK_BYTES);
    sweep->offset = (block + count) * BLOCK_BYTES;
    if (count)
        return check_or_split(sweep->node, block, count, purpose);
    return err == VIOLA_CORRUPT ? 1 : err == -ENOENT ? 0 : err;
}

void scrub_report(struct viola_node *node)
{
    const struct checksum *checksum = viola_state(node);

    if (!checksum->damaged) {
        viola_set_healthy(node);
        return;
    }
    viola_set_degraded(node, "its last scrub found %" PRIu64 " damaged blocks", checksum->damaged);
    viola_set_advice(
        node, "reads of those blocks fail, unless a layer above has another copy",
        "scrub that layer, or write them again from a backup; then run: violactl scrub %s",
        viola_name(node));
}

static uint64_t checked_size(struct viola_node *node)
{
    return block_count(viola_state(node)) * BLOCK_BYTES;
}

static int scrub_step(struct viola_sweep *sweep)
{
    struct checksum *checksum = viola_state(sweep->node);
    bool adopts = checksum->is_on_existing_data && !viola_is_read_only(sweep->node);
    int result = check_next(sweep, adopts ? VERIFY_AND_ADOPT : VERIFY);

    if (result < 0)
        return result;
    checksum->damaged += (uint64_t)result;
    return 0;
}

static int scrub_finish(struct viola_sweep *sweep)
{
    const struct checksum *checksum = viola_state(sweep->node);

    viola_log(sweep->node, "the scrub has ended; %" PRIu64 " blocks are damaged",
              checksum->damaged);
    scrub_report(sweep->node);
    return 0;
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct checksum *checksum = viola_state(node);
    struct viola_sweep sweep = {
        node, job, BLOCK_BYTES, checked_size, .step = scrub_step, .finish = scrub_finish};

    return viola_scrub(&sweep, &checksum->damaged);
}

static int settle_step(struct viola_sweep *sweep)
{
    int result = check_next(sweep, SETTLE);

    return result < 0 ? result : 0;
}

int settle_run(struct viola_node *node, struct viola_job *job)
{
    struct checksum *checksum = viola_state(node);
    struct viola_sweep sweep = {node, job, BLOCK_BYTES, checked_size, .step = settle_step};

    return viola_resync(&sweep, &checksum->bytes_in_doubt);
}

void settle_later(struct viola_node *node, struct viola_intent *intent)
{
    viola_intent_abandon(node, intent);
    viola_job_start(node, "settle", settle_run);
}
