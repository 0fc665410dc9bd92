/*
 * send.c: one transfer: choosing the snapshot and its base, sending it, and recording the outcome.
 */
#include <time.h>

#include "../jobs/jobs.h"
#include "../volumes/volumes.h"
#include "transfer.h"

#define LONGEST_RETRY (30 * VIOLA_SECOND)

/* The newest snapshot that both sides have, or NULL. */
static struct version *find_base(const struct transfer *transfer, const struct report *report)
{
    struct version *base = NULL;

    for (size_t i = 0; i < MOST_REPORTED; i++) {
        struct version *snapshot =
            find_replicated(transfer->pool, transfer->route->saved.volume, report->snapshots[i]);

        if (snapshot && (!base || snapshot->serial > base->serial))
            base = snapshot;
    }
    return base;
}

static int take_snapshot(struct transfer *transfer, struct version **snapshot)
{
    struct pool *pool = transfer->pool;
    struct version *volume = catalog_find(pool, transfer->route->saved.volume);
    char name[sizeof(volume->saved.name)], date[16];
    time_t seconds = (time_t)(viola_wall_time() / VIOLA_SECOND);
    struct tm parts;

    if (!volume || transfer->route->is_dropped)
        return -ECANCELED;
    strftime(date, sizeof(date), "%Y%m%d-%H%M%S", gmtime_r(&seconds, &parts));
    do
        snprintf(name, sizeof(name), "%.*s@" SNAPSHOT_PREFIX "%s-%08" PRIx32, LONGEST_NAME,
                 volume->saved.name, date, (uint32_t)viola_random());
    while (catalog_find(pool, name));

    int err = take_snapshots(pool, &(struct snapshot_request){volume, name}, 1, IS_REPLICATED);
    *snapshot = catalog_find(pool, name);
    return err;
}

/* Chooses what to send. The snapshot is durable and held by the route before any of it is sent. */
static int prepare(struct transfer *transfer, const struct report *report, bool *resumes)
{
    struct route *route = transfer->route;
    struct route_record record = route->saved;
    struct pool *pool = transfer->pool;
    struct version *base = find_base(transfer, report);
    struct version *snapshot = find_replicated(pool, record.volume, record.pending);

    *resumes = snapshot && report->pending == record.pending;

    int err = *resumes ? 0 : take_snapshot(transfer, &snapshot);
    if (err)
        return err;
    record.peer = report->self;
    record.common = base ? base->saved.identity : record.common;
    record.pending = snapshot->saved.identity;
    err = route_save(pool, route, &record);
    if (err || (err = viola_sync(pool->node)))
        return err;

    const struct listing *saved = &snapshot->saved;
    transfer->order = (struct inbox_order){
        INBOX_MAGIC,        viola_random() | 1, record.self, base ? base->saved.identity : 0,
        saved->identity,    saved->created,     saved->size, BEGIN,
        transfer->is_forced};
    snprintf(transfer->order.name, sizeof(transfer->order.name), "%s",
             strchr(saved->name, '@') + 1);
    transfer->snapshot = snapshot;
    transfer->base = base;
    snapshot->pins++;
    if (base)
        base->pins++;
    return 0;
}

static int check_answer(struct transfer *transfer, const struct report *report)
{
    if (!report->ticket)
        return refuse(&transfer->reason, ECONNRESET,
                      "the transfer broke off: the far pool was restarted");
    if (report->ticket != transfer->order.ticket)
        return refuse(&transfer->reason, EBUSY, "another transfer to the replica has taken over");
    return report->error
               ? refuse(&transfer->reason, EREMOTE, "the far side says: %s", report->reason)
               : 0;
}

static int send_order(struct transfer *transfer, enum order_kind kind, struct report *report)
{
    transfer->order.kind = kind;

    int err = connection_ask(&transfer->connection, &transfer->order, report);
    return err ? err : check_answer(transfer, report);
}

enum outcome {
    ACCEPTED,
    DELIVERED,
    REFUSED,
};

static int record_outcome(struct transfer *transfer, enum outcome outcome)
{
    struct route *route = transfer->route;
    struct pool *pool = transfer->pool;

    begin_change(pool);
    struct route_record record = route->saved;
    if (outcome == ACCEPTED && transfer->every && !route->is_cancelled) {
        record.every = transfer->every;
        record.rate = transfer->rate;
    }
    record.common = outcome == DELIVERED ? record.pending : record.common;
    record.pending = outcome == ACCEPTED ? record.pending : 0;

    int err = route_save(pool, route, &record);
    if (!err)
        err =
            outcome == DELIVERED ? route_settle(pool, route) : prune_snapshots(pool, record.volume);
    if (!err)
        err = viola_sync(pool->node);
    explain(pool, &transfer->reason, err);
    viola_unlock_volumes(pool->node);
    return err;
}

static int deliver(struct transfer *transfer, struct report *report, bool resumes)
{
    int err = send_order(transfer, BEGIN, report);

    if (err == -EREMOTE && !resumes)
        record_outcome(transfer, REFUSED);
    if (err || (err = record_outcome(transfer, ACCEPTED)))
        return err;
    err = stream_changes(transfer, report->cursor);
    if (err == -EREMOTEIO && connection_ask(&transfer->connection, NULL, report) == 0)
        check_answer(transfer, report);
    if (!err)
        err = send_order(transfer, FINISH, report);
    return err ? err : record_outcome(transfer, DELIVERED);
}

static int send_snapshot(struct transfer *transfer, struct report *report, bool *resumes)
{
    struct pool *pool = transfer->pool;

    begin_change(pool);
    int err = explain(pool, &transfer->reason, prepare(transfer, report, resumes));
    viola_unlock_volumes(pool->node);
    if (err)
        return err;
    err = deliver(transfer, report, *resumes);
    transfer->snapshot->pins--;
    if (transfer->base)
        transfer->base->pins--;
    reclaim_start(pool);
    return err;
}

/* A replica that this route has sent to before is not checked again. */
static int check_encryption(struct transfer *transfer, const struct report *report)
{
    struct viola_node *node = transfer->pool->node;

    if (!viola_is_encrypted(node) || report->is_encrypted || viola_allows_weaker(node) ||
        transfer->route->saved.peer == report->self)
        return 0;
    return refuse(&transfer->reason, EPERM,
                  "the far pool would store encrypted data as plain text; put it on a crypt node, "
                  "or set 'allow-weaker = yes' on '%s' if this is meant",
                  viola_name(node));
}

/* An interrupted snapshot is finished first. A new snapshot then brings the replica up to date. */
static int send_all(struct transfer *transfer)
{
    struct route *route = transfer->route;
    struct report report;
    int err = viola_job_must_stop(transfer->job) ? -ECANCELED : 0;

    transfer->connection = (struct connection){&route->is_cancelled, &transfer->reason};
    if (!err)
        err = connection_open(&transfer->connection, transfer->pool->node, route->saved.uri);
    if (!err)
        err = connection_ask(&transfer->connection, NULL, &report);
    if (!err)
        err = check_encryption(transfer, &report);
    route->contacted = err ? 0 : report.self;
    for (bool resumes = true; !err && resumes;)
        err = send_snapshot(transfer, &report, &resumes);
    route->contacted = 0;
    connection_close(&transfer->connection);
    return err;
}

static void note_error(struct transfer *transfer, int err)
{
    struct route *route = transfer->route;
    struct reason last_error = {""};

    if (err == -ECANCELED) {
        refuse(&transfer->reason, ECANCELED, "the transfer was stopped; what has arrived is kept");
        return;
    }
    if (err && !*transfer->reason.text)
        refuse(&transfer->reason, -err, "%s", strerror(-err));
    if (err)
        refuse(&last_error, -err, "cannot replicate to %.160s: %s", route->saved.uri,
               transfer->reason.text);
    if (route->saved.every && strcmp(last_error.text, route->last_error.text) != 0)
        viola_log(transfer->pool->node, "%s: %s", route->saved.volume,
                  err ? last_error.text : "replication works again");
    route->last_error = last_error;
}

int transfer_run(struct transfer *transfer)
{
    struct route *route = transfer->route;
    const struct route_record *saved = &route->saved;
    struct pool *pool = transfer->pool;
    uint64_t start = viola_now();

    route->is_running = true;
    route->percent = 0;
    pool->transfers++;

    int err = send_all(transfer);
    note_error(transfer, err);
    route->due_at =
        err ? viola_now() + viola_min(saved->every, LONGEST_RETRY) : start + saved->every;
    viola_lock_volumes(pool->node);
    if (!route->is_dropped && !saved->common && !saved->pending && !saved->every)
        route_drop(pool, route);
    route->is_running = false;
    route->is_cancelled = false;
    pool->transfers--;
    viola_wake(&pool->transfer_ended);
    if (route->is_dropped)
        free(route);
    routes_show(pool);
    viola_unlock_volumes(pool->node);
    return err;
}
