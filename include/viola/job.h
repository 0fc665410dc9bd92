/*
 * viola/job.h: work in the background, and the commands that a layer adds to violactl.
 *
 * Both run on a fiber of their own, beside requests, and have ended before `close` is called.
 */
#ifndef VIOLA_JOB_H
#define VIOLA_JOB_H

#include <viola/params.h>
#include <viola/request.h>

/* A running job or verb. It is the engine's, and valid until the function returns. */
struct viola_job;

/* Starts `run` once the node is open. `status` lists it under `name`, which must outlive it, and a
 * failure is logged. Returns -EALREADY if one of that name is running, which a verb may return
 * as its success. */
VIOLA_API int viola_job_start(struct viola_node *node, const char *name,
                              int (*run)(struct viola_node *node, struct viola_job *job));

/* The same for one that lasts while the node is open, which `status` and `wait` do not show. */
VIOLA_API int viola_chore_start(struct viola_node *node, const char *name,
                                int (*run)(struct viola_node *node, struct viola_job *job));

/* Waits that long, or VIOLA_FOREVER, but only until viola_jobs_wake(), or not at all if that has
 * been called since its last sleep. Returns false when the function must return. */
VIOLA_API bool viola_job_sleep(struct viola_job *job, uint64_t nanoseconds);
VIOLA_API void viola_jobs_wake(struct viola_node *node);

/* Whether the function must return. False for NULL. */
VIOLA_API bool viola_job_must_stop(const struct viola_job *job);

/* Call it between steps, holding no lock. While clients use the node, it waits so that the job gets
 * a fifth of the time. Returns false when the function must return. May wait. */
VIOLA_API bool viola_job_progress(struct viola_job *job, uint64_t done, uint64_t total);

/* Only tells how far it is, for work that somebody is waiting for. */
VIOLA_API void viola_job_report(struct viola_job *job, uint64_t done, uint64_t total);

enum viola_verb_flag {
    /* Changes no data that a client sees, so `viola-sim` runs it at random moments. */
    VIOLA_HARMLESS = 1 << 0,
    /* Its first argument is a volume's whole name, as in `tank/db`, which stands in for NODE. */
    VIOLA_ON_VOLUME = 1 << 1,
    VIOLA_TAKES_FORCE = 1 << 2,
    VIOLA_WRITES = 1 << 3, /* so a read-only node refuses it */
    /* The engine holds viola_lock_volumes() for the verb. Afterwards it syncs the node's store, if
     * the verb succeeded, and wakes the node's jobs. */
    VIOLA_CHANGES_VOLUMES = 1 << 4,
};

/* `violactl NAME NODE [ARGUMENT...]`. This structure only ever grows at its end. */
struct viola_verb {
    const char *name;
    const char *help;
    /* `arguments` is a zeroed structure of `arguments_size` bytes, filled in from the command line.
     * Fail through viola_fail(). The effect must be durable when it returns. */
    int (*run)(struct viola_node *node, struct viola_job *job, const void *arguments);
    /* Given in this order, or as KEY=VALUE. */
    const struct viola_param *arguments;
    size_t arguments_size;
    /* The fields of the structure that viola_job_print() takes. */
    const struct viola_param *columns;
    uint32_t flags; /* enum viola_verb_flag */
    uint32_t reserved;
};

#define VIOLA_VERBS(...) ((const struct viola_verb[]){__VA_ARGS__, {0}})

/* Whether the verb was given --force. */
VIOLA_API bool viola_job_is_forced(const struct viola_job *job);

#define VIOLA_MAX_ROWS 16384

/* Adds a row to a verb's output. Past VIOLA_MAX_ROWS it says so to the operator instead, and
 * returns false. */
VIOLA_API bool viola_job_print(struct viola_job *job, const void *row);

/* After that: `violactl` runs the verb again for the rest, with this argument set. */
VIOLA_API void viola_job_continue(struct viola_job *job, const char *key, uint64_t value);

#endif
