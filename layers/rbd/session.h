/*
 * session.h: one client of a Ceph cluster, with the image that it has open.
 *
 * librados never gives up on a call, and none can be cancelled. So a session owns all that librbd
 * may touch, blocks only a thread of its own, and outlives its node for as long as it must.
 * Nothing here calls the engine.
 */
#pragma once

#include <limits.h>
#include <pthread.h>
#include <rbd/librbd.h>
#include <sys/queue.h>
#include <viola/layer.h>

#define BLOCKLISTED (-ESHUTDOWN) /* Ceph's EBLOCKLISTED */
#define TAKEN (-ESTALE)          /* another client owns the image now */
#define LONGEST_NAME 255

struct image_name {
    char pool[LONGEST_NAME + 1], space[LONGEST_NAME + 1];
    char image[LONGEST_NAME + 1], snapshot[LONGEST_NAME + 1];
};

/* A client's address, as Ceph prints it. */
struct address {
    char text[96];
};

/* What a session opens. The strings belong to the engine, and are never freed. */
struct options {
    const char *image, *config, *user, *keyring;
    struct image_name name;
    uint64_t key; /* the same for each session of one node */
    bool is_read_only, is_clustered;
    struct viola_tenure tenure;
    struct address predecessor;
};

struct outcome {
    uint64_t size, disk_name;
    struct address address;
    char reason[1024];
};

/* A step is a blocking function that runs on the session's thread. */
struct session;
typedef int session_step(struct session *session, struct outcome *outcome);

/* A request or a step. */
struct call {
    struct call *next;
    struct session *session;
    session_step *step;
    int64_t result;

    /* Only the I/O thread touches these. */
    struct viola_event *waiter; /* NULL once the caller has given up */
    bool is_done;

    _Alignas(16) char data[]; /* the data read, or a `struct outcome` */
};

struct session {
    struct options options;
    int doorbell; /* an eventfd, signalled for session_collect() */

    /* The steps set these. */
    rados_t cluster;
    rados_ioctx_t pool;
    rbd_image_t image;
    uint64_t update_watch;
    bool has_update_watch, has_lock_feature;
    struct address address;

    pthread_mutex_t mutex;
    pthread_cond_t wakeup;
    struct call *steps, *finished;
    size_t unfinished;
    bool has_update;
    _Atomic bool is_abandoned; /* set under the mutex, but also read without it */

    LIST_ENTRY(session) in_strays;
    bool is_stray;
};

/* session.c. Creating fails with -EAGAIN while too many of the node's sessions hang. */
int session_create(const struct options *options, struct session **result);

/* The session frees itself, and the calls that were not collected, once they have all ended. */
void session_abandon(struct session *session, bool is_closed);

/* Both return NULL if memory runs out. A write's data is copied. Steps that are queued together
 * must be the same function, which runs once for all. */
struct call *session_request(struct session *session, const struct viola_request *request);
struct call *session_ask(struct session *session, session_step *step);

/* Returns the finished calls, which the caller frees. Sets `has_update` if the header has
 * changed. */
struct call *session_collect(struct session *session, bool *has_update);

/* image.c */
bool image_name_parse(const char *text, struct image_name *name);
int explain(struct outcome *outcome, int err, const char *format, ...) VIOLA_PRINTF(3);
int explain_errno(struct outcome *outcome, int err, const char *action);
session_step image_connect, image_open, image_measure, image_close;

/* claim.c. claim_prepare() finds this client's address, and blocklists earlier writers. */
session_step claim_prepare, claim_take, claim_verify;

/* Always fails, and says who has the image. */
session_step claim_name_holder;

static inline uint64_t hash_text(uint64_t hash, const char *text)
{
    return viola_hash(hash, text, strlen(text) + 1);
}
