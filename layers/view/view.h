/*
 * view.h: files of a file system, seen through applets.
 *
 * A view publishes a volume for each file. A recipe says which applets a file goes through, and a
 * run is one live pipeline of those applets. Each applet runs in a sandboxed worker process. So
 * does the finder, which parses the file system. Nothing that a worker sends is trusted.
 */
#pragma once

#include <sys/queue.h>
#include <time.h>

#include "../view-class/limits.h"
#include "protocol.h"

#define MOST_STAGES 8
#define MOST_LEFT_OUT 32
#define FEED_SLOTS (RING_SLOTS / 2)

/* What the daemon holds for a run: the first and last ring, and the feeder's buffer. */
#define RUN_BYTES (2 * RING_BYTES + FEED_SLOTS * CHUNK_BYTES)

struct reason {
    char text[LONGEST_REASON + 200];
};

/* What an applet does to the secrecy of a file. */
enum effect_kind {
    EFFECT_RECODES, /* the output holds the same information as the input */
    EFFECT_ENCRYPTS,
    EFFECT_DECRYPTS,
    EFFECT_FILTERS, /* it may hide anything */
    EFFECT_KEYED,   /* it may hide anything, and may also decrypt */
};

struct effect {
    enum effect_kind kind;
    uint64_t signature; /* equal for lines that do the same */
};

/* One for each `applet` line. */
struct effects {
    size_t count;
    struct effect items[MOST_STAGES];
};

struct stage {
    char *words; /* the applet's path and arguments, each with a NUL */
    size_t words_length;
    char name[VIOLA_MAX_GIVEN_NAME + 1];
    struct viola_secret *key;
    uint64_t stamp;    /* of its file */
    uint64_t identity; /* a hash of the arguments, applet file and key file */
    uint32_t traits;
};

/* The keys of a view's section. */
struct keys {
    const char *path, *applet_dir, *class, *user;
    struct viola_list applet, group, allow_override;
    bool overrides;
};

#define VIEW_KEYS                                                                                  \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_TEXT(struct keys, path, "a file or directory in the file system",                    \
                   .flags = VIOLA_REQUIRED),                                                       \
        VIOLA_LIST(struct keys, applet, "NAME [KEY=VALUE...]; the lines are the pipeline"),        \
        VIOLA_PATH(struct keys, applet_dir, "searched for applets before the bundled ones"),       \
        VIOLA_TEXT(struct keys, class, "the view-class whose limits it shares",                    \
                   .fallback = "default", .flags = VIOLA_KEEPS_DATA),                              \
        VIOLA_BOOL(struct keys, overrides, "views of directories above it use its applets",        \
                   .fallback = "yes", .flags = VIOLA_KEEPS_DATA),                                  \
        VIOLA_LIST(struct keys, allow_override, "a view that may override it and hide less",       \
                   .flags = VIOLA_KEEPS_DATA),                                                     \
        VIOLA_TEXT(struct keys, user, "the number of the user that it reads files as",             \
                   .flags = VIOLA_KEEPS_DATA),                                                     \
        VIOLA_LIST(struct keys, group, "the number of a group that it reads files as",             \
                   .flags = VIOLA_KEEPS_DATA))

struct recipe {
    const char *name; /* of its section */
    char *path;       /* with single slashes, and none at the end */
    struct class *class;
    struct stage stages[MOST_STAGES];
    size_t stage_count;
    struct effects effects;
    uint64_t identity;
    bool is_used;
};

/* The state of a volume. */
struct file {
    struct viola_node *volume;
    struct view *view;
    struct recipe *recipe;
    struct file_facts facts;
    uint64_t identity;
    uint64_t size;             /* of the view, or UNKNOWN_SIZE */
    uint64_t *remembered_size; /* or NULL */
    struct index *index;       /* or NULL */
    STAILQ_ENTRY(file) in_view, in_queue;
    uint64_t failed_until; /* zero if the file has not failed */
    bool is_queued;
    bool may_be_no_data; /* it is empty or hidden, and no view names it */
};

struct worker {
    pid_t pid; /* zero if there is none */
    int fd;
    clockid_t clock;
};

struct view {
    struct keys keys;
    struct viola_node *node;
    struct recipe *recipes; /* its own, and those of more specific views */
    size_t recipe_count;
    STAILQ_HEAD(, file) files, to_size;
    bool is_directory, is_leaving;

    struct worker finder;
    uint64_t finder_used_at;
    struct batch *batches;

    /* For noticing writes to the file system; see base.c. */
    uint64_t superblock_hash, checks_begun, last_good_check;

    struct viola_list left_out; /* the first skipped entries, and why */
    char *left_out_items[MOST_LEFT_OUT];

    struct memo *memos; /* in `run-dir` */
    size_t memo_count;

    struct viola_event run_ended;
    uint64_t file_count, skipped, runs, generated;
};

/* recipe.c. recipes_check() looks only at the config. */
int recipes_check(struct viola_node *node);
int recipes_open(struct view *view);
void recipes_close(struct view *view);
struct recipe *recipe_for(const struct view *view, const char *path);

/* override.c: a view that overrides another must hide all that the other hides. */
struct override {
    const char *name;
    char *path;
    struct keys keys;
    struct effects effects;
};

/* `views` starts with the node's own view, followed by the views that override it. */
int overrides_check(struct viola_node *node, const struct override *views, size_t count);
bool effects_are_kept(const struct effects *old, const struct effects *new);

/* stage.c. If `stage` is NULL, stage_parse() only checks the line. */
int stage_parse(struct viola_node *node, const char *line, const struct keys *keys,
                const char *directory, struct stage *stage, struct effect *effect);
void stage_free(struct stage *stage);
int stage_start(const struct stage *stage, struct worker *worker, const int rings[2],
                struct start start, struct reason *reason);

/* Starts a worker that checks the arguments and reports the applet's traits. */
int stage_probe(struct viola_node *node, struct stage *stage, const struct limits *limits);

/* worker.c. worker_start(), worker_receive() and worker_end() may wait. */
int explain(struct reason *reason, int err, const char *format, ...) VIOLA_PRINTF(3);
int worker_start(struct worker *worker, const char *program, const int rings[2],
                 struct reason *reason);

/* Returns the payload's length, -ETIMEDOUT at the deadline, or -EPIPE with
 * a reason once the worker has failed. */
ssize_t worker_receive(struct worker *worker, struct message *message, void *payload, size_t room,
                       uint64_t deadline, struct reason *reason);
void worker_end(struct worker *worker);
void worker_send(const struct worker *worker, const struct message *message, const void *payload,
                 size_t length);
uint64_t worker_cpu_time(const struct worker *worker);

/* finder.c. The error -EPIPE is permanent, and other errors may pass. */
typedef int file_taker(void *context, const struct file_facts *facts, const char *path,
                       const char *real_path);
int finder_list(struct view *view, file_taker *take, void *context);
ssize_t finder_map(struct view *view, const struct file_facts *facts, uint64_t offset,
                   struct message *answer, void *payload, size_t room, struct reason *reason);
int finder_stop_when_idle(struct viola_node *node, struct viola_job *job);
void view_skip(struct view *view, const char *what);

/* Parses the keys `user` and `group`, or fails with a reason. */
int account_parse(struct viola_node *node, const struct keys *keys, struct account *account);

/* base.c: the file's stored bytes. Call base_open() before the files are listed. */
int base_open(struct view *view);
int base_read(struct file *file, char *data, uint64_t length, uint64_t offset);
int base_describe(struct file *file, const struct viola_request *request);

/* files.c */
int files_publish(struct view *view);
void files_forget(struct view *view);

/* sizing.c */
void sizing_request(struct viola_node *volume);

/* class.c */
struct class
{
    LIST_ENTRY(class) link;
    const char *name;
    struct limits limits;
    size_t users;

    TAILQ_HEAD(, run) runs;
    size_t run_count;
    struct viola_event changed; /* a run has become free, or has ended */
    struct viola_event emptied;
    bool is_watched, is_paused;
    int64_t cpu_credit;

    struct cache *cache;
    TAILQ_HEAD(, index) indexes; /* the least recently used first */
    size_t index_count;
};

/* All classes that are in use. */
LIST_HEAD(classes, class);
extern struct classes classes;

struct class *class_get(const char *name, const struct limits *limits);
void class_put(struct class *class);
void class_add_run(struct class *class, struct run *run);

/* cache.c: chunks of output. The result of cache_find() is valid until the caller waits. */
const char *cache_find(const struct file *file, uint64_t offset);
bool cache_put(const struct file *file, uint64_t offset, const char *data, size_t length);
void cache_forget(struct class *class, const struct view *view);
void cache_destroy(struct cache *cache);

/* index.c: the size of each stage's output, and the points from which the stage can resume. */
void index_add(struct file *file, size_t stage, const struct viola_point *point);
struct viola_point index_find(struct file *file, size_t stage, uint64_t offset);
void index_set_size(struct file *file, size_t stage, uint64_t size);
uint64_t index_size(const struct file *file, size_t stage);

/* Whether every stage can start near any offset, as far as is known. */
bool index_is_dense(const struct file *file);
void index_forget(struct file *file);

/* run.c */
struct relay {
    struct run *run;
    struct worker worker;
    uint64_t cpu_time, cpu_time_at_progress;
};

/* Link n leads into stage n, and the last to the daemon. */
struct ring {
    uint64_t sent, freed;
    uint64_t furthest; /* the furthest chunk since the daemon's last seek */
};

struct run {
    TAILQ_ENTRY(run) link;
    struct file *file;
    size_t holders, stage_count;
    struct viola_event has_room, delivered; /* these wake the feeder and the reader */
    bool is_busy, has_started, is_stopped;
    bool is_charged; /* against `memory` */
    int err;
    uint64_t sought; /* the chunk that the current reader wants */
    uint64_t used_at, progress_at;

    struct relay relays[MOST_STAGES];
    struct ring rings[MOST_STAGES + 1];
    char *first_ring, *last_ring;

    uint64_t feed_offset; /* UNKNOWN_SIZE while there is nothing to feed */
    uint64_t feed_seeks;
    bool is_feeding;
    uint64_t feeding_since;

    struct intake intake;
    struct message arrived[RING_SLOTS];
};

/* Creates a run that is busy for the caller. The class must have room for it. Does not wait. */
struct run *run_create(struct file *file, bool is_charged);

/* Puts the chunk at `offset` into the cache, unless it lies past the end. The run must be the
 * caller's. */
int run_generate(struct run *run, uint64_t offset, struct viola_job *job);
void run_release(struct run *run);

/* stop.c */
void run_signal(const struct run *run, int signal);
void run_stop(struct run *run, int err);

/* Drops a reference. The last reference to a stopped run frees it. */
void run_unref(struct run *run);

/* Stops the run, and fails its file for good with an error that names the stage's applet. */
void run_fail(struct run *run, size_t stage, const char *cause);

/* Stops the view's runs in a class, or those of the file `only` unless that is NULL. */
void stop_runs(struct class *class, const struct view *view, const struct file *only);

/* Refuses the file's volume to clients, until `refresh` or only for a few seconds. */
void file_fail(struct file *file, const char *reason, bool is_permanent);

/* relay.c: the fibers of a run. Each drops its reference to the run when it ends. */
void relay_run(void *context);  /* a struct relay */
void feeder_run(void *context); /* a struct run */

/* Passes a consumer's SEEK or FREE to the producer on the link. False if it is out of order. */
bool relay_upstream(struct run *run, size_t link, const struct message *message);

/* reader.c */
int reader_read(struct file *file, char *data, uint64_t length, uint64_t offset);

/* Waits for a run to use. Sets `result` to NULL if the chunk has come into the cache meanwhile. */
int reader_acquire(struct file *file, uint64_t offset, struct viola_job *job, struct run **result);

/* memo.c: sizes and traits, which are kept so that a restart need not compute them again. */
struct memo {
    uint64_t key, value;
};

struct memos {
    struct memo *items; /* sorted */
    size_t count;
};

/* Moves the saved entries to `known`, and starts a new table with room for `count` entries. */
int memos_open(struct view *view, size_t count, struct memos *known);
uint64_t memos_find(const struct memos *known, uint64_t key); /* or UNKNOWN_SIZE */
uint64_t *memos_add(struct view *view, uint64_t key, uint64_t value);
