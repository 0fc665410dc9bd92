/*
 * route.h: asynchronous remote copy. docs/replication.md is the manual, with the formats.
 *
 * A route is one way by which a volume's snapshots leave or arrive. A snapshot has the same
 * identity on every host, and stays while a route of its volume holds it.
 *
 * Invariants:
 *  - What arrives goes to a hidden volume. One transaction makes that the snapshot and the replica.
 *  - The cursor is committed after all that lies below it, so no crash leaves a gap there.
 *  - A side lets go of a common snapshot only once a newer one is durable on both.
 *  - Routes change only under the catalog's lock, which no request of an inbox waits for.
 */
#pragma once

#include <stdatomic.h>
#include <viola/nbd.h>

#include "protocol.h"

#define MOST_ROUTES 256
#define MOST_ROUTES_OF_VOLUME 8
#define MOST_TRANSFERS 6
#define URI_BYTES 360

enum route_kind {
    SENDS = 1,
    RECEIVES,
    PROMOTED, /* it only holds the last snapshot that it received */
};

/* A row of the table of routes. */
struct route_record {
    uint64_t self, peer;            /* a random number for this volume, and the other side's */
    uint64_t common, base, pending; /* the identities of the snapshots that it holds, or zero */
    uint64_t cursor;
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
    struct inbox_order order, begun; /* the one to carry out, and the BEGIN of the frames */
    bool is_busy;
    uint64_t answered; /* a ticket */
    int error;
    struct reason reason;
    struct viola_event changed;

    size_t frames_inside;
    uint64_t arrived, synced_at;
    struct frame_end ahead[FRAMES_IN_FLIGHT]; /* written, behind one that is not */
    size_t ahead_count;
};

struct route {
    struct route_record saved;
    struct route *next;
    uint64_t serial;
    struct inbox inbox;

    bool is_running, is_dropped; /* its transfer frees one that is both */
    atomic_bool is_cancelled;
    uint64_t contacted; /* the peer of the running transfer, or zero */
    uint64_t percent;   /* of the volume that it has passed */
    uint64_t due_at;

    uint64_t lag;
    struct reason trouble;
    char summary[URI_BYTES + 96];
};

#define for_each_route(pool, item)                                                                 \
    for (struct route * (item) = (pool)->routes; (item); (item) = (item)->next)

/* replica.c. With force, the third ends the volume's replication. */
int replica_open(struct pool *pool);
void replica_close(struct pool *pool);
int replica_allow_delete(struct pool *pool, const struct version *version, bool is_forced);

/* These two do not wait. */
int refuse(struct reason *reason, int error, const char *format, ...) VIOLA_PRINTF(3);

/* Gives the cause of a failure since begin_change(), unless there is a reason already. */
int explain(struct pool *pool, struct reason *reason, int err);
void begin_change(struct pool *pool); /* locks the catalog */

/* A `uri` of NULL finds the one that receives, or did. */
struct route *route_find(const struct pool *pool, const char *volume, const char *uri);
int route_add(struct pool *pool, const char *volume, const char *uri, struct route **route);
int route_save(struct pool *pool, struct route *route, const struct route_record *record);
int route_drop(struct pool *pool, struct route *route);

/* Both sides have the route's `common` now. Deletes the snapshots that this makes needless. */
int route_settle(struct pool *pool, const struct route *route);
int prune_snapshots(struct pool *pool, const char *volume);

/* One that replication made, in the family of the volume that has this name now, or NULL. */
struct version *find_replicated(const struct pool *pool, const char *volume, uint64_t identity);
bool is_replicated_from(const struct version *snapshot, const struct version *volume);

/* replica_schedule.c. Neither waits. */
void schedule_start(struct pool *pool);
void schedule_show(struct pool *pool);

/* replica_scan.c: the spans in which `version` differs from `base`, a relative or NULL. */
struct scan {
    struct pool *pool;
    struct viola_job *job; /* or NULL */
    struct version *version, *base;
    uint64_t block, loaded_end;
    uint64_t changed[CHUNK_BLOCKS / 64], holes[CHUNK_BLOCKS / 64]; /* bits, up to `loaded_end` */
};

/* Data comes in spans of at most `most` blocks. The count is zero at the end. */
int scan_next(struct scan *scan, uint64_t most, struct span *span);

/* replica_inbox.c. The first does not wait. */
int inbox_open(struct pool *pool, struct route *route);
int inbox_serve(struct viola_node *node, const struct viola_request *request);
void inbox_answer(struct inbox *inbox, uint64_t ticket, int err, const struct reason *reason);

/* Refuses further frames, and waits for those that have begun. */
void inbox_shut_out(struct inbox *inbox);

/* replica_receive.c. The catalog is locked. */
void receive_order(struct pool *pool, struct route *route);

/* Closes the inbox for good, and gives up a snapshot that has arrived in part. */
int receive_no_more(struct pool *pool, struct route *route);

/* replica_line.c: a connection to an inbox. All calls may wait, and a failure leaves a reason. */
struct line {
    const atomic_bool *is_cancelled;
    struct reason *reason;
    struct nbd_handle *handle;
    int error; /* the first that the server gave */
    char refusal[VIOLA_NBD_REFUSAL_BYTES];
};

#define BATCH_FRAMES (FRAMES_IN_FLIGHT / 2)

/* Frames that lie FRAME_BYTES apart, in memory and in the inbox. */
struct batch {
    struct line *line;
    char *memory;
    uint64_t offset;
    size_t lengths[BATCH_FRAMES], count, in_flight;
};

int line_open(struct line *line, struct viola_node *node, const char *uri);
void line_close(struct line *line);

/* Gives the order, if there is one, and waits until the inbox is idle. */
int line_ask(struct line *line, const struct inbox_order *order, struct report *report);

/* The first returns once the frames have left. Both give -EREMOTEIO if any was refused. */
int line_send(struct batch *batch);
int line_await(struct batch *batch);

/* replica_send.c and replica_stream.c */
struct transfer {
    struct pool *pool;
    struct viola_job *job;
    struct route *route;
    uint64_t rate, every; /* a new schedule, or zero */
    bool is_forced;

    struct line line;
    struct inbox_order order;
    struct version *snapshot, *base; /* both are pinned */
    uint64_t sent;                   /* bytes of frames */
    struct reason reason;
};

/* Brings the far side up to now. The route must not be running, and may be gone afterwards. */
int transfer_run(struct transfer *transfer);

/* Sends every change from this block on. */
int stream_changes(struct transfer *transfer, uint64_t block);
