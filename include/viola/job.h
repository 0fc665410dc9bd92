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

/* Starts `run` once the node is open, and logs a failure. `status` lists the job under `name`,
 * which must outlive the job. Returns -EALREADY if a job of that name is running; a verb may return
 * that as its success. */
VIOLA_API int viola_job_start(struct viola_node *node, const char *name,
                              int (*run)(struct viola_node *node, struct viola_job *job));

/* Like viola_job_start(), for a job that runs for as long as the node is open. `status` and `wait`
 * do not show it. */
VIOLA_API int viola_chore_start(struct viola_node *node, const char *name,
                                int (*run)(struct viola_node *node, struct viola_job *job));

/* Waits for this long, which may be VIOLA_FOREVER. viola_jobs_wake() ends the wait, even if it was
 * called between two sleeps. Returns false when the job must return. */
VIOLA_API bool viola_job_sleep(struct viola_job *job, uint64_t nanoseconds);
VIOLA_API void viola_jobs_wake(struct viola_node *node);

/* Whether the job must return. False for NULL. */
VIOLA_API bool viola_job_must_stop(const struct viola_job *job);

/* Reports progress and paces the job. Call this between steps, holding no lock. While clients use
 * the node, it waits so that the job gets a fifth of the time. Returns false when the job must
 * return. May wait. */
VIOLA_API bool viola_job_progress(struct viola_job *job, uint64_t done, uint64_t total);

/* Reports progress without pacing, for work that somebody is waiting for. */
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

/* Adds a row to a verb's output. Past VIOLA_MAX_ROWS it returns false, and the operator is told
 * that there is more. */
VIOLA_API bool viola_job_print(struct viola_job *job, const void *row);

/* For a verb whose output did not fit: has `violactl` run the verb again, with KEY=VALUE added. */
VIOLA_API void viola_job_continue(struct viola_job *job, const char *key, uint64_t value);

#endif
