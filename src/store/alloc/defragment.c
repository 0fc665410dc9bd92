/*
 * defragment.c: which regions a layer should defragment, and when.
 *
 * The noted regions are the bitmap of SCATTERED_SLOT in TABLE_STALE. A bit is cleared only after
 * the layer has looked at the whole region. Moves are not noted, so the work comes to an end, and
 * the job then waits without a timer. Only work that a pass has put off keeps one running.
 */
#include <string.h>

#include "graph/core/graph.h"
#include "graph/plugin/job.h"
#include "store/journal/transaction.h"

#define REGION_BLOCKS (16 * VIOLA_DEFRAGMENT_BLOCKS)
#define REGION_BYTES (REGION_BLOCKS * BLOCK_BYTES)
#define REGIONS (UINT64_MAX / REGION_BLOCKS)
#define PAUSE (3 * VIOLA_SECOND)
#define PAUSE_CHECK VIOLA_SECOND
#define FEW_WRITES 32 /* do not end a pause, since even an idle file system makes some */
#define TURN_CHECK (10 * VIOLA_MILLISECOND)

/* One walk over the noted regions, in order. */
struct pass {
    struct store *store;
    struct viola_job *job;
    bool is_hastened, has_moved, has_put_off;
    uint64_t writes; /* the node's count of them when they had paused */
    uint64_t done, total;
};

static struct noted_word *word_of(struct defragment *defragment, uint64_t region)
{
    struct noted_word *word = &defragment->cache[hash_region(region) % NOTE_CACHE_WORDS];

    if (word->index != region / 64)
        *word = (struct noted_word){region / 64};
    return word;
}

/* Not inlined, so that most notes do not pay for a transaction's stack frame. */
static __attribute__((noinline)) int save_bit(struct store *store, uint64_t region, bool value)
{
    struct span bit = span_of(region, 1);
    struct transaction transaction;
    int differs = bitmap_contains(store, TABLE_STALE, SCATTERED_SLOT, bit, !value);

    if (differs <= 0)
        return differs;
    transaction_begin(&transaction, store);
    bitmap_change(&transaction, TABLE_STALE, SCATTERED_SLOT, bit, value);
    return transaction_commit(&transaction, VIOLA_UNORDERED);
}

static int note_region(struct store *store, uint64_t region)
{
    struct noted_word *word = word_of(&store->defragment, region);

    if (word->bits & viola_bit(region % 64))
        return 0;
    word->bits |= viola_bit(region % 64);
    return save_bit(store, region, true);
}

void viola_note_scattered(struct viola_node *node, uint64_t block, uint64_t count)
{
    struct store *store = store_of(node);
    struct defragment *defragment = &store->defragment;

    if (!defragment->is_automatic || !count)
        return;
    /* A note that fails costs only speed, so the write goes on. */
    for (uint64_t region = block / REGION_BLOCKS; region <= (block + count - 1) / REGION_BLOCKS;
         region++) {
        defragment->is_noted_again |= region == defragment->region;
        heat_note_write(&defragment->heat, region);
        note_region(store, region);
    }
    if (!defragment->is_due)
        wake_all(&node->job.changed);
    defragment->is_due = true;
}

static int note_all(struct pass *pass)
{
    struct store *store = pass->store;
    uint64_t block = 0;
    int err;

    while (!(err = store->defragment.layer->seek(store->node, &block))) {
        if ((err = note_region(store, block / REGION_BLOCKS)))
            return err;
        if (!viola_job_progress(pass->job, 0, 0))
            return -ECANCELED;
        block = align_up(block + 1, REGION_BLOCKS);
    }
    return err == -ENOENT ? 0 : err;
}

static int find_noted(struct store *store, uint64_t from, struct span *run)
{
    return bitmap_find_run(store, TABLE_STALE, SCATTERED_SLOT, (struct span){from, REGIONS}, run);
}

/* Returns whether `test` holds for the job of any node above. Calls it for all of them. */
static bool any_above(const struct viola_node *node, bool (*test)(struct viola_job *job))
{
    bool is_found = false;

    list_for_each (struct viola_node, above, &node->graph->nodes)
        if (above != node && above->store && above->store->defragment.job && node_is_open(above) &&
            !node_is_closing(above) && node_reaches(above, node))
            is_found |= test(above->store->defragment.job);
    return is_found;
}

static bool is_automatic(struct viola_job *job)
{
    return job->is_deferred;
}

static bool is_working(struct viola_job *job)
{
    return job->is_listed;
}

static bool is_hastened(struct viola_job *job)
{
    return job->is_hastened;
}

static bool hasten(struct viola_job *job)
{
    if (is_automatic(job))
        job_hasten(job);
    return is_hastened(job);
}

static const struct viola_node *find_degraded(const struct viola_node *node)
{
    list_for_each (struct viola_node, beneath, &node->graph->nodes)
        if (beneath->store && node_is_open(beneath) && store_is_degraded(beneath) &&
            node_reaches(node, beneath))
            return beneath;
    return NULL;
}

static void show(struct viola_job *job, bool is_listed)
{
    job->is_listed = is_listed || job->is_hastened;
    wake_all(&job->node->job.changed);
}

static bool is_interrupted(const struct pass *pass)
{
    return pass->job->must_stop || (!pass->is_hastened && (pass->job->is_hastened ||
                                                           !pass->store->defragment.is_automatic));
}

static bool has_writers(const struct pass *pass)
{
    return pass->store->node->io.counters.writes - pass->writes > FEW_WRITES;
}

/* Looks at the node's counter now and then, so that a write need not read the clock. A node waits
 * longer than one above it, which therefore starts first. */
static int await_pause(struct pass *pass)
{
    struct viola_node *node = pass->store->node;
    uint64_t pause = any_above(node, is_automatic) ? PAUSE + 2 * PAUSE_CHECK : PAUSE;

    show(pass->job, false);
    for (uint64_t end = 0; !is_interrupted(pass); viola_job_sleep(pass->job, PAUSE_CHECK)) {
        if (!end || has_writers(pass) || any_above(node, is_working)) {
            pass->writes = node->io.counters.writes;
            end = viola_now() + pause;
        } else if (viola_now() >= end) {
            pass->writes = node->io.counters.writes;
            return 0;
        }
    }
    return -ECANCELED;
}

static int await_those_above(struct pass *pass)
{
    const struct viola_node *node = pass->store->node;

    for (bool waits = any_above(node, hasten); waits; waits = any_above(node, is_hastened))
        if (!viola_job_sleep(pass->job, TURN_CHECK))
            return -ECANCELED;
    return 0;
}

static int give_way(struct pass *pass)
{
    viola_job_progress(pass->job, pass->done, max_u64(pass->done, pass->total));
    if (!pass->is_hastened && has_writers(pass))
        await_pause(pass);
    return is_interrupted(pass) ? -ECANCELED : find_degraded(pass->store->node) ? -EBUSY : 0;
}

/* Damage is left for reads and scrubs to report. */
static int step_through(struct pass *pass, uint64_t block, uint64_t end)
{
    const struct viola_defragmenter *layer = pass->store->defragment.layer;

    for (;;) {
        int result = give_way(pass);

        if (!result)
            result = layer->seek(pass->store->node, &block);
        if (result || block >= end)
            return result == -ENOENT || result == VIOLA_CORRUPT ? 0 : result;
        block = align_down(block, VIOLA_DEFRAGMENT_BLOCKS);
        result = layer->step(pass->store->node, pass->job, &block, end);
        if (result < 0 && result != -EIO && result != VIOLA_CORRUPT)
            return result;
        if (result <= 0)
            continue;
        pass->has_moved = true;
        heat_note_move(&pass->store->defragment.heat, (end - 1) / REGION_BLOCKS);
        if (!pass->job->is_listed)
            show(pass->job, true);
    }
}

static int visit_region(struct pass *pass, uint64_t region)
{
    struct defragment *defragment = &pass->store->defragment;

    pass->done += REGION_BYTES;
    if (!pass->is_hastened && heat_is_hot(&defragment->heat, region)) {
        pass->has_put_off = true;
        return give_way(pass);
    }
    defragment->region = region;
    defragment->is_noted_again = false;

    int err = step_through(pass, region * REGION_BLOCKS, (region + 1) * REGION_BLOCKS);
    if (err || defragment->is_noted_again || (err = save_bit(pass->store, region, false)))
        return err;
    word_of(defragment, region)->bits &= ~viola_bit(region % 64);
    /* The commit may have waited, and a note meanwhile found the bit still set. */
    return defragment->is_noted_again ? note_region(pass->store, region) : 0;
}

static int visit_noted(struct pass *pass)
{
    struct span run = {0};
    int err;

    while (!find_noted(pass->store, run.end, &run))
        pass->total += (run.end - run.start) * REGION_BYTES;
    for (uint64_t from = 0; !(err = find_noted(pass->store, from, &run)); from = run.start + 1)
        if ((err = visit_region(pass, run.start)))
            return err;
    return err == -ENOENT ? 0 : err;
}

static int run_pass(struct pass *pass)
{
    struct viola_node *node = pass->store->node;
    struct defragment *defragment = &pass->store->defragment;
    int err = pass->is_hastened ? await_those_above(pass) : await_pause(pass);

    if (!err && find_degraded(node))
        err = -EBUSY;
    if (!err && defragment->layer->begin)
        err = defragment->layer->begin(node);
    defragment->is_due = false;
    /* Notes that have failed get another try. */
    memset(defragment->cache, 0, sizeof(defragment->cache));
    if (!err && defragment->wants_all) {
        defragment->wants_all = false;
        err = note_all(pass);
    }
    if (!err)
        err = visit_noted(pass);
    if (err || !pass->has_moved)
        return err;
    err = defragment->layer->finish ? defragment->layer->finish(node) : 0;
    return err ? err : viola_sync(node);
}

/* The data is whole however a pass ends, so an error does not make `violactl wait` fail. */
static void report(struct store *store, int err)
{
    struct defragment *defragment = &store->defragment;

    if (err == -ECANCELED || err == -EBUSY || defragment->job->must_stop)
        return;
    if (err == -ENOSPC && !defragment->is_starved)
        viola_log(store->node, "has too little free space to defragment");
    else if (err && err != -ENOSPC)
        viola_log(store->node, "cannot defragment: %s", strerror(-err));
    defragment->is_starved = err == -ENOSPC;
}

static int run_chore(struct viola_node *node, struct viola_job *job)
{
    struct store *store = store_of(node);
    struct defragment *defragment = &store->defragment;
    bool has_noted = find_noted(store, 0, &(struct span){0}) == 0;
    uint64_t retry_at = FOREVER;

    defragment->is_due |= has_noted;
    while (!job->must_stop) {
        struct pass pass = {store, job, job->is_hastened};

        if (!job->is_hastened && !(defragment->is_automatic && defragment->is_due)) {
            wait_until(&node->job.changed, defragment->is_automatic ? retry_at : FOREVER);
            defragment->is_due |= viola_now() >= retry_at;
            continue;
        }
        job->step_started_at = viola_now();
        int err = run_pass(&pass);
        retry_at = pass.has_put_off || err == -EBUSY ? viola_now() + HEAT_PERIOD : FOREVER;
        defragment->is_due |= err == -ECANCELED;
        report(store, err);
        if (pass.is_hastened)
            job->is_hastened = defragment->wants_all && !err;
        job->done = job->total = 0;
        show(job, false);
    }
    return 0;
}

void viola_set_defragmenter(struct viola_node *node, const struct viola_defragmenter *defragmenter,
                            bool is_automatic)
{
    struct store *store = store_of(node);
    struct defragment *defragment = &store->defragment;

    if (store->is_read_only || viola_is_read_only(node) || node_is_closing(node))
        return;
    defragment->layer = defragmenter;
    defragment->is_automatic = is_automatic;
    if (!defragment->job && viola_chore_start(node, "defragment", run_chore) == 0)
        defragment->job = LIST_ITEM(node->job.list.last, struct viola_job);
    if (defragment->job)
        defragment->job->is_deferred = is_automatic;
    wake_all(&node->job.changed);
}

int viola_run_defragment(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct defragment *defragment = &store_of(node)->defragment;

    if (!defragment->job || node_is_closing(node))
        return viola_fail(node, EROFS, "it takes no writes now");

    const struct viola_node *degraded = find_degraded(node);
    if (degraded)
        return viola_fail(node, EBUSY, "it moves no data until all members of '%s' are in sync",
                          degraded->name);
    defragment->wants_all = true;
    defragment->is_starved = false;
    job_hasten(defragment->job);
    return 0;
}
