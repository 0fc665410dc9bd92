/* receive.c: beginning to receive a snapshot, and putting it in the replica's place. */
#include "../jobs/jobs.h"
#include "../volumes/volumes.h"
#include "transfer.h"

struct reception {
    struct pool *pool;
    struct route *route;
    const struct inbox_order *order;
    struct version *volume, *base;
    struct reason reason;
};

struct full_name {
    char text[sizeof(((struct listing *)0)->name)];
};

static struct full_name incoming_name(const struct route *route)
{
    struct full_name name;

    snprintf(name.text, sizeof(name.text), "%s+incoming", route->saved.volume);
    return name;
}

static struct version *incoming_of(const struct pool *pool, const struct route *route)
{
    return catalog_find(pool, incoming_name(route).text);
}

static struct full_name snapshot_name(const struct reception *reception)
{
    struct full_name name;

    snprintf(name.text, sizeof(name.text), "%.*s@%.*s", LONGEST_NAME,
             reception->route->saved.volume, LONGEST_NAME, reception->order->name);
    return name;
}

static int drop_incoming(struct pool *pool, struct route *route)
{
    struct version *incoming = incoming_of(pool, route);
    struct route_record record = route->saved;

    record.base = record.pending = record.cursor = 0;

    int err = route_save(pool, route, &record);
    return err || !incoming ? err : delete_version(pool, incoming, VIOLA_BY_FORCE);
}

int receive_no_more(struct pool *pool, struct route *route)
{
    int err = route->inbox.node ? viola_withdraw(route->inbox.node, VIOLA_BY_FORCE) : 0;

    if (err)
        return err;
    route->inbox = (struct inbox){0};
    route->last_error.text[0] = '\0';
    err = drop_incoming(pool, route);

    struct route_record record = route->saved;
    record.kind = PROMOTED;
    return err ? err : route_save(pool, route, &record);
}

static int check_order(struct reception *reception)
{
    const struct inbox_order *order = reception->order;
    const char *volume = reception->route->saved.volume;
    struct pool *pool = reception->pool;
    struct reason *reason = &reception->reason;

    if (!order->identity || !order->self || order->size % BLOCK_BYTES ||
        order->name[LONGEST_NAME] ||
        strncmp(order->name, SNAPSHOT_PREFIX, strlen(SNAPSHOT_PREFIX)) != 0)
        return refuse(reason, EINVAL, "the order is malformed");

    int err = viola_check_name(pool->node, order->name, strlen(order->name));
    if (err || (err = viola_check_volume_size(pool->node, order->size)))
        return err;
    for_each_route (pool, other)
        if (other->contacted == order->self && route_is_of(other, volume))
            return refuse(reason, EBUSY, "'%s' is itself sending to this volume", volume);
    reception->volume = catalog_find(pool, volume);
    reception->base = find_replicated(pool, volume, order->base);
    if (!reception->volume || (order->base && !reception->base))
        return refuse(reason, ENOENT, "'%s' or the common snapshot is gone", volume);
    if (catalog_find(pool, snapshot_name(reception).text) ||
        find_replicated(pool, volume, order->identity))
        return refuse(reason, EEXIST, "it has '%s' already", snapshot_name(reception).text);
    return 0;
}

static int check_unwritten(struct reception *reception)
{
    struct version *volume = reception->volume, *base = reception->base;
    struct scan scan = {reception->pool, NULL, volume, base};
    struct span span;

    if (reception->order->is_forced)
        return 0;

    int err = volume->node ? viola_check_volume_is_whole(volume->node) : 0;
    if (err || (err = scan_next(&scan, 1, &span)))
        return err;
    if (base && (span.count || volume->saved.size != base->saved.size))
        return refuse(&reception->reason, ESTALE,
                      "the replica was written since the last common snapshot, '%s'; "
                      "--force gives up those writes",
                      base->saved.name);
    if (span.count)
        return refuse(&reception->reason, ESTALE,
                      "the replica '%s' has data, and no snapshot in common with this volume; "
                      "--force gives up all of that data",
                      volume->saved.name);
    return 0;
}

/* The route records the pending snapshot only once the incoming volume is ready for it. */
static int start_afresh(struct reception *reception)
{
    const struct inbox_order *order = reception->order;
    struct full_name name = incoming_name(reception->route);
    struct route *route = reception->route;
    struct pool *pool = reception->pool;
    int err = drop_incoming(pool, route);

    if (!err)
        err = reception->base ? clone_snapshot(pool, reception->base, NULL, name.text)
                              : create_volume(pool, name.text, order->size, false);
    if (!err)
        err = resize_volume(pool, incoming_of(pool, route), order->size);

    struct route_record record = route->saved;
    record.base = order->base;
    record.pending = order->identity;
    if (!err)
        err = route_save(pool, route, &record);
    return err ? err : viola_sync(pool->node);
}

static int begin(struct reception *reception)
{
    const struct inbox_order *order = reception->order;
    struct route *route = reception->route;
    struct inbox *inbox = &route->inbox;
    int err = check_order(reception);

    if (err || (err = check_unwritten(reception)))
        return err;
    inbox_stop_frames(inbox);

    const struct version *incoming = incoming_of(reception->pool, route);
    bool resumes = incoming && incoming->saved.size == order->size &&
                   route->saved.pending == order->identity && route->saved.base == order->base;
    if (!resumes && (err = start_afresh(reception)))
        return err;
    inbox->begun = *order;
    inbox->arrived = route->saved.cursor;
    inbox->ahead_count = 0;
    inbox->synced_at = viola_now();
    ((struct volume *)viola_state(inbox->node))->version = incoming_of(reception->pool, route);
    return 0;
}

/* The incoming volume becomes the snapshot, and a new child of it takes the replica's name. */
static int commit_swap(const struct reception *reception, struct version *incoming)
{
    struct version *old = reception->volume;
    struct listing frozen = incoming->saved;
    struct route_record record = reception->route->saved;
    struct viola_transaction transaction;

    frozen.exclusive = 0;
    struct listing listing = frozen;
    listing.id++;
    listing.parent = incoming->serial;
    listing.flags |= old->saved.flags & IS_RESERVED;
    memcpy(listing.name, old->saved.name, sizeof(listing.name));
    frozen.flags |= IS_SNAPSHOT | IS_REPLICATED;
    frozen.identity = record.common = reception->order->identity;
    frozen.created = reception->order->created;
    strncpy(frozen.name, snapshot_name(reception).text, sizeof(frozen.name));
    record.peer = reception->order->self;
    record.base = record.pending = record.cursor = 0;
    viola_begin(reception->pool->node, &transaction);
    viola_put(&transaction, ROUTES, &reception->route->serial, &record);

    int err = commit_volume(reception->pool, &transaction, incoming, &frozen, &listing, old);
    if (!err)
        reception->route->saved = record;
    return err;
}

static int swap(const struct reception *reception, struct version *incoming)
{
    bool is_related = incoming->saved.family == reception->volume->saved.family;
    struct pool *pool = reception->pool;
    struct viola_lock locks[2];

    lock_family(pool, &locks[0], incoming);
    if (!is_related)
        lock_family(pool, &locks[1], reception->volume);

    int err = commit_swap(reception, incoming);
    if (!is_related)
        viola_unlock(pool->node, &locks[1]);
    viola_unlock(pool->node, &locks[0]);
    reclaim_start(pool);
    return err;
}

/* The replica is checked for writes again after it is withdrawn, when no more can arrive. */
static int finish(struct reception *reception)
{
    struct route *route = reception->route;
    struct inbox_order begun = route->inbox.begun;
    struct pool *pool = reception->pool;

    if (reception->order->ticket != begun.ticket)
        return refuse(&reception->reason, EBUSY, "another transfer has taken over");
    inbox_stop_frames(&route->inbox);
    route->inbox.order = begun;
    if (route->inbox.arrived != begun.size / BLOCK_BYTES)
        return refuse(&reception->reason, EINVAL, "the snapshot has not all arrived");

    struct version *incoming = incoming_of(pool, route);
    int err = check_order(reception);
    if (err || (err = check_unwritten(reception)) || (err = check_count(pool, 1)) ||
        (err = version_withdraw(pool, reception->volume, VIOLA_IF_UNUSED)))
        return err;
    err = check_unwritten(reception);
    if (!err)
        err = swap(reception, incoming);

    int publishing_err = version_publish(pool, catalog_find(pool, route->saved.volume));
    if (!err)
        err = publishing_err ? publishing_err : version_publish(pool, incoming);
    return err ? err : route_settle(pool, route);
}

void receive_order(struct pool *pool, struct route *route)
{
    struct inbox *inbox = &route->inbox;
    struct reception reception = {pool, route, &inbox->order};
    int err = inbox->order.kind == BEGIN ? begin(&reception) : finish(&reception);

    explain(pool, &reception.reason, err);
    inbox->is_busy = false;
    inbox_answer(inbox, inbox->order.ticket, err, &reception.reason);
}
