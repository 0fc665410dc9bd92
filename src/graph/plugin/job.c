/* job.c: starting, pacing and stopping jobs. */
#include "graph/plugin/job.h"

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/fault/health.h"

#define PAUSE_PER_STEP 4
#define REPEAT_INTERVAL (60 * VIOLA_SECOND)

static uint64_t requests_so_far(const struct viola_node *node)
{
    return node->io.counters.reads + node->io.counters.writes;
}

struct error *node_reason(const struct viola_node *node)
{
    list_for_each (struct viola_job, job, &node->job.list)
        if (job->fiber == fiber_self())
            return &job->reason;
    return (struct error *)&node->reason;
}

void job_enlist(struct viola_node *node, struct viola_job *job)
{
    job->node = node;
    job->started_at = job->step_started_at = viola_now();
    job->requests_seen = requests_so_far(node);
    job->must_stop = node_is_closing(node);
    list_append(&node->job.list, &job->link);
}

void job_delist(struct viola_job *job)
{
    list_remove(&job->node->job.list, &job->link);
    wake_all(&job->node->job.changed);
}

/* Reports the start of a job as an event. A job that repeats must not crowd out other events. */
static bool announce(const struct viola_job *job)
{
    struct viola_node *node = job->node;
    uint64_t hash = hash_text(0, job->name);

    if (!job->is_listed || job->is_engines || job->must_stop ||
        (hash == node->job.last && viola_now() < node->job.last_at + REPEAT_INTERVAL))
        return false;
    node->job.last = hash;
    node->job.last_at = viola_now();
    graph_event(node->graph, "job", node->name, node_state_name(node), "%s has begun", job->name);
    return true;
}

static void run_job(void *argument)
{
    struct viola_job *job = argument;
    struct viola_node *node = job->node;

    while (!node_is_open(node) && !job->must_stop)
        wait_on(&node->job.changed);

    bool is_announced = announce(job);
    activity_swap((struct activity){node->actor, job->name});

    int err = job->must_stop ? 0 : job->run(node, job);
    activity_swap((struct activity){0});
    if (!err && is_announced && !job->must_stop)
        graph_event(node->graph, "job", node->name, node_state_name(node), "%s has ended",
                    job->name);
    if (err && !job->must_stop) {
        free(node->job.failure);
        node->job.failure = must_format("%s failed: %s", job->name, strerror(abs(err)));
        log_about(LEVEL_ERROR, node->name, "%s", node->job.failure);
        graph_event(node->graph, "failure", node->name, node_state_name(node), "%s",
                    node->job.failure);
    }
    job_delist(job);
    free(job);
}

static int start(struct viola_node *node, const char *name,
                 int (*run)(struct viola_node *node, struct viola_job *job), bool is_listed)
{
    list_for_each (struct viola_job, other, &node->job.list)
        if (other->run && strcmp(other->name, name) == 0)
            return -EALREADY;

    struct viola_job *job = must_calloc(1, sizeof(*job));
    job->name = name;
    job->run = run;
    job->is_listed = is_listed;
    job_enlist(node, job);
    job->fiber = fiber_start(run_job, job);
    return 0;
}

int viola_job_start(struct viola_node *node, const char *name,
                    int (*run)(struct viola_node *node, struct viola_job *job))
{
    int err = start(node, name, run, true);

    if (!err)
        text_replace(&node->job.failure, NULL);
    return err;
}

void node_start_own_job(struct viola_node *node, const char *name,
                        int (*run)(struct viola_node *node, struct viola_job *job))
{
    if (start(node, name, run, true) == 0)
        LIST_ITEM(node->job.list.last, struct viola_job)->is_engines = true;
}

int viola_chore_start(struct viola_node *node, const char *name,
                      int (*run)(struct viola_node *node, struct viola_job *job))
{
    return start(node, name, run, false);
}

bool viola_job_sleep(struct viola_job *job, uint64_t nanoseconds)
{
    uint64_t deadline = nanoseconds > INT64_MAX ? FOREVER : viola_now() + nanoseconds;

    while (!job->must_stop && !job->is_woken && wait_until(&job->node->job.changed, deadline))
        continue;
    job->is_woken = false;
    job->step_started_at = viola_now();
    return !job->must_stop;
}

bool viola_job_must_stop(const struct viola_job *job)
{
    return job && job->must_stop;
}

void viola_jobs_wake(struct viola_node *node)
{
    list_for_each (struct viola_job, job, &node->job.list)
        job->is_woken = true;
    wake_all(&node->job.changed);
}

void viola_job_report(struct viola_job *job, uint64_t done, uint64_t total)
{
    /* The estimate of the time left must not count work that was done before the job resumed. */
    if (!job->total || done < job->done) {
        job->done_at_start = done;
        job->started_at = viola_now();
    }
    job->done = done;
    job->total = total;
}

bool viola_job_progress(struct viola_job *job, uint64_t done, uint64_t total)
{
    struct viola_node *node = job->node;
    uint64_t now = viola_now();
    bool has_clients = requests_so_far(node) != job->requests_seen;

    viola_job_report(job, done, total);
    job->requests_seen = requests_so_far(node);
    viola_sleep(0);
    while (has_clients && !job->must_stop &&
           wait_until(&node->job.changed, now + PAUSE_PER_STEP * (now - job->step_started_at)))
        continue;
    job->step_started_at = viola_now();
    return !job->must_stop;
}

void jobs_stop(struct viola_node *node)
{
    node_mark_closing(node);
    list_for_each (struct viola_job, job, &node->job.list)
        job->must_stop = true;
    wake_all(&node->job.changed);
    while (!list_is_empty(&node->job.list))
        wait_on(&node->job.changed);
}

bool node_has_jobs(const struct viola_node *node)
{
    list_for_each (struct viola_job, job, &node->job.list)
        if (job->is_listed)
            return true;
    return false;
}

void job_hasten(struct viola_job *job)
{
    job->is_hastened = job->is_listed = job->is_woken = true;
    wake_all(&job->node->job.changed);
}

bool jobs_hasten(struct viola_node *node)
{
    struct viola_job *deferred = NULL;

    list_for_each (struct viola_job, job, &node->job.list) {
        if (job->is_listed && !job->is_deferred)
            return false;
        deferred = job->is_deferred ? job : deferred;
    }
    if (deferred && !deferred->is_hastened)
        job_hasten(deferred);
    return deferred;
}

json_t *job_describe(const struct viola_job *job)
{
    double seconds = (double)(viola_now() - job->started_at) / 1e9;
    double left = (double)subtract_or_zero(job->total, job->done);
    uint64_t done = job->done - job->done_at_start;

    return json_pack("{s:o, s:o, s:o, s:o*}", "name", json_text(job->name), "done",
                     json_bits(job->done), "total", json_bits(job->total), "seconds-left",
                     done ? json_bits((uint64_t)(seconds * left / (double)done)) : NULL);
}

json_t *jobs_describe(const struct viola_node *node)
{
    json_t *jobs = json_array();

    list_for_each (struct viola_job, job, &node->job.list)
        if (job->is_listed)
            json_array_append_new(jobs, job_describe(job));
    return jobs;
}
