/* scrub.c: the jobs that go over blocks: all of them, or those that a crash has left in doubt. */
#include <inttypes.h>
#include <string.h>

#include "checksum.h"

#define SETTLED_AT_ONCE (UINT64_C(64) << 20)
#define RETRY_INTERVAL VIOLA_SECOND
#define TRIES 3 /* before a block in doubt counts as unreadable */
#define DAMAGED "damaged"

/* Existing data gets its first fingerprints here. */
static int fingerprint_missing(struct viola_node *node, struct run *run, const char *data)
{
    const struct checksum *checksum = viola_state(node);
    size_t size = checksum->hasher.size;
    struct viola_transaction transaction;
    struct run found = {run->first, run->count};

    hasher_run(&checksum->hasher, data, run->count, found.prints);
    /* Blocks in doubt may just have been given new ones. */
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

/* A run that fails is tried block by block. A block that cannot be read counts as damaged, or else
 * stays in doubt alone. */
static int check_patiently(struct viola_node *node, uint64_t first, uint64_t count,
                           enum purpose purpose)
{
    int result = check_run(node, first, count, purpose == VERIFY_AND_ADOPT), total = 0;

    if (result >= 0 || result == VIOLA_GONE || result == -ENOSPC)
        return result;
    if (count == 1)
        return purpose == SETTLE && result != VIOLA_CORRUPT ? settle_unreadable(node, first) : 1;
    for (uint64_t i = 0; total >= 0 && i < count; i++) {
        result = check_patiently(node, first + i, 1, purpose);
        total = result < 0 ? result : total + result;
    }
    return total;
}

/* Checks the next run before `end`, and moves past it. -ENOENT if there is none. */
static int check_next(struct viola_node *node, uint64_t *block, uint64_t end, enum purpose purpose)
{
    const struct checksum *checksum = viola_state(node);
    int err = purpose == VERIFY_AND_ADOPT ? 0 : next_print(node, block, end);

    if (err || *block >= end)
        return err == VIOLA_CORRUPT ? 1 : err ? err : -ENOENT;

    uint64_t count = viola_min(end - *block, checksum->run_bytes / BLOCK_BYTES);
    *block += count;
    return check_patiently(node, *block - count, count, purpose);
}

static void report_verdict(struct viola_node *node)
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

void scrub_load_verdict(struct viola_node *node)
{
    struct checksum *checksum = viola_state(node);

    viola_get_object(node, DAMAGED, &checksum->damaged, sizeof(checksum->damaged));
    report_verdict(node);
    /* The damage may have been overwritten since, or may have been a passing fault. */
    if (checksum->damaged && !viola_is_read_only(node))
        viola_job_start(node, "scrub", scrub_run);
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct checksum *checksum = viola_state(node);
    bool adopts = checksum->is_on_existing_data && !viola_is_read_only(node);
    uint64_t block = 0, end = block_count(checksum);

    checksum->damaged = 0;
    int result = viola_scrub_metadata(node, job, &checksum->damaged);
    if (result)
        return result;
    while ((result = check_next(node, &block, end, adopts ? VERIFY_AND_ADOPT : VERIFY)) >= 0) {
        checksum->damaged += (uint64_t)result;
        if (!viola_job_progress(job, viola_min(block, end) * BLOCK_BYTES, end * BLOCK_BYTES))
            return 0;
    }
    if (result != -ENOENT)
        return result;
    viola_log(node, "the scrub has ended; %" PRIu64 " blocks are damaged", checksum->damaged);
    report_verdict(node);
    if (viola_is_read_only(node))
        return 0;
    result = viola_save_object(node, DAMAGED, &checksum->damaged, sizeof(checksum->damaged), 0);
    return result ? result : viola_sync(node);
}

static int settle_doubt(struct viola_node *node, struct viola_job *job)
{
    struct checksum *checksum = viola_state(node);
    uint64_t total = checksum->bytes_in_doubt, offset, length;

    while ((checksum->bytes_in_doubt = viola_doubt(node, &offset, &length))) {
        uint64_t block = offset / BLOCK_BYTES, end = offset + viola_min(length, SETTLED_AT_ONCE);
        uint64_t last = viola_min(viola_divide_up(end, BLOCK_BYTES), block_count(checksum));
        uint64_t abandoned = checksum->abandoned;
        int result;

        while ((result = check_next(node, &block, last, SETTLE)) >= 0)
            if (!viola_job_progress(job, total - viola_min(total, checksum->bytes_in_doubt), total))
                return 0;
        /* A write may have put a block in doubt again after it was checked. */
        if (result == -ENOENT)
            result = abandoned == checksum->abandoned ? viola_resolve_doubt(node, end) : 0;
        if (result ||
            !viola_job_progress(job, total - viola_min(total, checksum->bytes_in_doubt), total))
            return result;
    }
    return viola_sync(node);
}

void settle_later(struct viola_node *node, struct viola_intent *intent)
{
    struct checksum *checksum = viola_state(node);

    viola_intent_abandon(node, intent);
    checksum->abandoned++;
    viola_job_start(node, "settle", settle_run);
}

/* Doubt that stayed would let later rot pass for a torn write, so a step that fails is repeated. */
int settle_run(struct viola_node *node, struct viola_job *job)
{
    do {
        int err = settle_doubt(node, job);

        if (err)
            viola_log(node, "settling is held up, and will try again: %s", strerror(-err));
        if (err && !viola_job_sleep(job, RETRY_INTERVAL))
            break;
    } while (!viola_job_must_stop(job) && viola_doubt(node, &(uint64_t){0}, &(uint64_t){0}));
    return 0;
}
