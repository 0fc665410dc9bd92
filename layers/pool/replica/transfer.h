/* transfer.h: the two ends of a transfer, which copies one snapshot to a replica. */
#pragma once

#include <viola/nbd.h>

#include "route.h"

/* A walk through the spans in which `version` differs from `base`, a relative or NULL. */
struct scan {
    struct pool *pool;
    struct viola_job *job; /* or NULL */
    struct version *version, *base;
    uint64_t block, loaded_end;
    uint64_t changed[CHUNK_BLOCKS / 64], holes[CHUNK_BLOCKS / 64]; /* bits, up to `loaded_end` */
};

/* A span of data has at most `most` blocks. The span's count is zero at the end. */
int scan_next(struct scan *scan, uint64_t most, struct span *span);

/* Publishes the route's inbox. Does not wait. */
int inbox_open(struct pool *pool, struct route *route);
viola_handler inbox_serve;
void inbox_answer(struct inbox *inbox, uint64_t ticket, int err, const struct reason *reason);

/* Refuses further frames, and waits for those that have begun. */
void inbox_stop_frames(struct inbox *inbox);

/* Carries out the inbox's order. The caller has locked the catalog. May wait. */
void receive_order(struct pool *pool, struct route *route);

/* Closes the inbox for good, and drops a partly received snapshot. The catalog is locked. */
int receive_no_more(struct pool *pool, struct route *route);

/* The sender's NBD connection to an inbox. A call that fails fills in `reason`. */
struct connection {
    const atomic_bool *is_cancelled;
    struct reason *reason;
    struct nbd_handle *handle;
    int error; /* the first error that the server returned */
    char refusal[VIOLA_NBD_REFUSAL_BYTES];
};

#define BATCH_FRAMES (FRAMES_IN_FLIGHT / 2)

/* Frames that lie FRAME_BYTES apart, in memory and in the inbox. */
struct batch {
    struct connection *connection;
    char *memory;
    uint64_t offset;
    size_t lengths[BATCH_FRAMES], count, in_flight;
};

int connection_open(struct connection *connection, struct viola_node *node, const char *uri);
void connection_close(struct connection *connection);

/* Sends the order, unless it is NULL, and reads reports until the inbox is idle. */
int connection_ask(struct connection *connection, const struct inbox_order *order,
                   struct report *report);

/* Returns once the frames have left this host. */
int batch_send(struct batch *batch);

/* Waits for the replies. Returns -EREMOTEIO if the inbox has refused any frame. */
int batch_await(struct batch *batch);

struct transfer {
    struct pool *pool;
    struct viola_job *job;
    struct route *route;
    uint64_t rate, every; /* a new schedule, or zero */
    bool is_forced;

    struct connection connection;
    struct inbox_order order;
    struct version *snapshot, *base; /* both are pinned */
    uint64_t sent;                   /* bytes of frames */
    struct reason reason;
};

/* Brings the replica up to date. The route must not be running, and may be freed by the call. */
int transfer_run(struct transfer *transfer);

/* Sends every change from this block on. */
int stream_changes(struct transfer *transfer, uint64_t block);

/* Starts or wakes the background task that carries out orders and starts scheduled transfers. */
void schedule_start(struct pool *pool);
