/*
 * route.h: the state of replication. docs/replication.md is the manual, with the formats.
 *
 * A route joins a volume to one remote volume that it sends to or receives from. A snapshot has
 * the same identity on every host, and is not deleted while a route of its volume holds it.
 *
 * Invariants:
 *  - Received data goes to a hidden volume. One transaction makes it the snapshot and the replica.
 *  - The cursor is committed after all the data below it, so no crash leaves a gap there.
 *  - A side releases a common snapshot only once a newer one is durable on both sides.
 *  - Routes change only under the catalog's lock. No request of an inbox waits for that lock.
 */
#pragma once

#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "protocol.h"

#define MOST_TRANSFERS 6
#define URI_BYTES 360

enum route_kind {
    SENDS = 1,
    RECEIVES,
    PROMOTED, /* no longer receives, but holds the last snapshot that it received */
};

/* A row of the table of routes. */
struct route_record {
    uint64_t self, peer;            /* a random number for this volume, and the other side's */
    uint64_t common, base, pending; /* the identities of the snapshots that the route holds, or 0 */
    uint64_t cursor;                /* `pending` has been received up to this block */
    uint64_t every, rate, since;
    uint64_t kind;
    char volume[NAME_BYTES], uri[URI_BYTES];
};
_Static_assert(sizeof(struct route_record) == 512, "the format has changed");

struct reason {
    char text[2 * REASON_BYTES];
};

/* The receiving end of a route. */
struct inbox {
    struct viola_node *node;
    struct inbox_order order, begun; /* the order to carry out, and the BEGIN that frames follow */
    bool is_busy;
    uint64_t answered; /* the ticket that `error` and `reason` answer */
    int error;
    struct reason reason;
    struct viola_event changed;

    size_t frames_inside;
    uint64_t arrived, synced_at;
    struct frame_end ahead[FRAMES_IN_FLIGHT]; /* frames that are written while an earlier is not */
    size_t ahead_count;
};

struct route {
    struct route_record saved;
    struct route *next;
    uint64_t serial;
    struct inbox inbox;

    bool is_running, is_dropped; /* if both are set, the transfer frees the route when it ends */
    atomic_bool is_cancelled;
    uint64_t contacted; /* the peer of the running transfer, or zero */
    uint64_t percent;   /* of the volume that the running transfer has passed */
    uint64_t due_at;

    uint64_t lag;
    struct reason last_error;
    char summary[URI_BYTES + 96];
};

#define for_each_route(pool, item)                                                                 \
    for (struct route * (item) = (pool)->routes; (item); (item) = (item)->next)

static inline bool route_is_of(const struct route *route, const char *volume)
{
    return strcmp(route->saved.volume, volume) == 0;
}

/* Formats the reason, and returns the negative of `error`. Does not wait. */
int refuse(struct reason *reason, int error, const char *format, ...) VIOLA_PRINTF(3);

/* Locks the catalog, and clears the node's reason for explain(). May wait. */
void begin_change(struct pool *pool);

/* Fills an empty `reason` with the cause of a failure since begin_change(). Does not wait. */
int explain(struct pool *pool, struct reason *reason, int err);

int routes_load(struct pool *pool);

/* A `uri` of NULL means the route on which the volume receives, or once did. */
struct route *route_find(const struct pool *pool, const char *volume, const char *uri);
int route_add(struct pool *pool, const char *volume, const char *uri, struct route **route);
int route_save(struct pool *pool, struct route *route, const struct route_record *record);

/* The route must not be receiving; see receive_no_more(). */
int route_drop(struct pool *pool, struct route *route);

/* Both sides have the route's `common` now. Deletes the snapshots that this makes needless. */
int route_settle(struct pool *pool, const struct route *route);

/* Brings the replication fields of `status` up to date. */
void routes_show(struct pool *pool);

/* Finds a snapshot that replication made, in the family of the volume that has this name now. */
struct version *find_replicated(const struct pool *pool, const char *volume, uint64_t identity);
bool is_replicated_from(const struct version *snapshot, const struct version *volume);
bool is_held_by_route(const struct pool *pool, const struct version *snapshot);

/* Deletes the volume's replication snapshots that no route holds. */
int prune_snapshots(struct pool *pool, const char *volume);
