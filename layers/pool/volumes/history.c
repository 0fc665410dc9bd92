/* history.c: taking automatic snapshots on time, and deleting the oldest. */
#include <stdio.h>
#include <time.h>

#include "volumes.h"

#define LONGEST_SLEEP (60 * VIOLA_SECOND) /* since the wall clock may jump */
#define PAUSE_AFTER_FAILURE VIOLA_SECOND

struct history {
    struct version *oldest, *newest;
    uint64_t count;
};

/* The automatic snapshots of a volume that were taken after the one with this serial. */
static struct history history_of(const struct pool *pool, const struct version *volume,
                                 uint64_t after)
{
    struct history history = {0};
    size_t first, count = catalog_snapshots(pool, volume->saved.name, &first);

    for (size_t i = first; i < first + count; i++) {
        struct version *snapshot = pool->named.items[i];

        if (!(snapshot->saved.flags & IS_AUTOMATIC) || snapshot->serial <= after ||
            snapshot->saved.family != volume->saved.family)
            continue;
        history.count++;
        if (!history.oldest || snapshot->serial < history.oldest->serial)
            history.oldest = snapshot;
        if (!history.newest || snapshot->serial > history.newest->serial)
            history.newest = snapshot;
    }
    return history;
}

static int take_automatic(struct pool *pool, struct version *volume, uint64_t now)
{
    char name[sizeof(volume->saved.name)], date[32];
    time_t seconds = (time_t)(now / VIOLA_SECOND);
    struct tm parts;

    strftime(date, sizeof(date), "%Y%m%d-%H%M%S", gmtime_r(&seconds, &parts));
    snprintf(name, sizeof(name), "%.*s@auto-%s", LONGEST_NAME, volume->saved.name, date);
    if (catalog_find(pool, name))
        return 0;

    int err = take_snapshots(pool, &(struct snapshot_request){volume, name}, 1, IS_AUTOMATIC);
    return err ? err : viola_sync(pool->node);
}

/* Deletes the oldest snapshots. A snapshot that is in use stays until the next period. */
static int prune(struct pool *pool, const struct version *volume, uint64_t keep)
{
    for (struct history history = history_of(pool, volume, 0); history.count > keep;) {
        uint64_t serial = history.oldest->serial;
        int err = delete_version(pool, history.oldest, VIOLA_IF_UNNAMED);

        if (err && err != -EBUSY)
            return err;
        history = history_of(pool, volume, serial);
    }
    return 0;
}

static void report(struct pool *pool, const struct version *volume, int err)
{
    if (!err)
        return;
    viola_log(pool->node, "cannot keep the history of '%s': %s", volume->saved.name,
              err == -EBUSY ? viola_reason(pool->node) : strerror(-err));
    pool->history_paused_until = viola_now() + PAUSE_AFTER_FAILURE;
}

/* Takes one snapshot in each period of the wall clock. Returns the time until the next period. */
static uint64_t keep_history(struct pool *pool, struct version *volume)
{
    uint64_t now = viola_wall_time(), every, keep;

    if (!is_volume(volume) || is_incoming(volume) ||
        !history_rules_of(pool, volume->saved.name, &every, &keep))
        return LONGEST_SLEEP;

    const struct version *newest = history_of(pool, volume, 0).newest;
    if (!newest || newest->saved.created / every != now / every) {
        report(pool, volume, take_automatic(pool, volume, now));
        report(pool, volume, prune(pool, volume, keep));
    }
    return every - now % every;
}

/* The catalog may change between two volumes, so this keeps its place by name. */
uint64_t keep_histories(struct pool *pool, struct viola_job *job)
{
    char name[sizeof(((struct listing *)0)->name)] = "";
    uint64_t next = viola_now() + LONGEST_SLEEP;

    /* The cleanup after a failure may fail too, and that wakes the caller at once. */
    if (viola_now() < pool->history_paused_until)
        return pool->history_paused_until;
    for (bool has_more = true; has_more && !viola_job_must_stop(job);) {
        viola_lock_volumes(pool->node);
        size_t index = catalog_position(pool, name) + (catalog_find(pool, name) != NULL);
        while (index < pool->named.count && !is_volume(pool->named.items[index]))
            index++;
        has_more = index < pool->named.count;
        if (has_more) {
            uint64_t start = viola_now();

            memcpy(name, pool->named.items[index]->saved.name, sizeof(name));
            next = viola_min(next, start + keep_history(pool, pool->named.items[index]));
        }
        viola_unlock_volumes(pool->node);
    }
    return next;
}
