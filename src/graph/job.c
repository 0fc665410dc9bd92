/* job.c: starting, pacing and stopping jobs. A verb is a job that runs on its caller's fiber. */
#include "graph/job.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"

#define PAUSE_PER_STEP 5

static uint64_t requests_so_far(const struct viola_node *node)
{
    return node->counters.reads + node->counters.writes;
}

static void enlist(struct viola_node *node, struct viola_job *job)
{
    job->node = node;
    job->started_at = job->step_started_at = viola_now();
    job->requests_seen = requests_so_far(node);
    job->must_stop = node->is_closing;
    list_append(&node->jobs, &job->link);
}

static void delist(struct viola_job *job)
{
    list_remove(&job->node->jobs, &job->link);
    wake_all(&job->node->jobs_changed);
}

static void run_job(void *argument)
{
    struct viola_job *job = argument;
    struct viola_node *node = job->node;

    while (!node_is_open(node) && !job->must_stop)
        wait_on(&node->jobs_changed);

    int err = job->must_stop ? 0 : job->run(node, job);
    if (err && !job->must_stop) {
        error_format(&node->job_failure, "%s failed: %s", job->name, strerror(abs(err)));
        log_error("%s: %s", node->name, node->job_failure.text);
    }
    delist(job);
    free(job);
}

int viola_job_start(struct viola_node *node, const char *name,
                    int (*run)(struct viola_node *node, struct viola_job *job))
{
    list_for_each (struct viola_job, other, &node->jobs)
        if (other->run && strcmp(other->name, name) == 0)
            return -EALREADY;

    struct viola_job *job = must_calloc(1, sizeof(*job));
    job->name = name;
    job->run = run;
    node->job_failure.text[0] = '\0';
    enlist(node, job);
    fiber_start(run_job, job);
    return 0;
}

bool viola_job_progress(struct viola_job *job, uint64_t done, uint64_t total)
{
    struct viola_node *node = job->node;
    uint64_t now = viola_now();
    bool has_clients = requests_so_far(node) != job->requests_seen;

    job->done = done;
    job->total = total;
    job->requests_seen = requests_so_far(node);
    viola_sleep(0);
    while (has_clients && !job->must_stop &&
           wait_until(&node->jobs_changed, now + PAUSE_PER_STEP * (now - job->step_started_at)))
        continue;
    job->step_started_at = viola_now();
    return !job->must_stop;
}

void jobs_stop(struct viola_node *node)
{
    node->is_closing = true;
    list_for_each (struct viola_job, job, &node->jobs)
        job->must_stop = true;
    wake_all(&node->jobs_changed);
    while (!list_is_empty(&node->jobs))
        wait_on(&node->jobs_changed);
}

bool node_has_jobs(const struct viola_node *node)
{
    list_for_each (struct viola_job, job, &node->jobs)
        if (job->run)
            return true;
    return false;
}

json_t *jobs_describe(const struct viola_node *node)
{
    json_t *jobs = json_array();

    list_for_each (struct viola_job, job, &node->jobs) {
        double seconds = (double)(viola_now() - job->started_at) / 1e9;
        double left = (double)subtract_or_zero(job->total, job->done);

        if (job->run)
            json_array_append_new(
                jobs,
                json_pack("{s:o, s:o, s:o, s:o*}", "name", json_text(job->name), "done",
                          json_bits(job->done), "total", json_bits(job->total), "seconds-left",
                          job->done ? json_bits((uint64_t)(seconds * left / (double)job->done))
                                    : NULL));
    }
    return jobs;
}

bool viola_job_print(struct viola_job *job, const void *row)
{
    if (!job->verb || json_array_size(job->rows) == VIOLA_MAX_ROWS) {
        job->has_more_rows = true;
        return false;
    }

    json_t *fields = json_object();
    for (const struct viola_param *column = job->verb->columns; column->member; column++)
        json_object_set_new(fields, column->key, param_describe(column, row));
    json_array_append_new(job->rows, fields);
    return true;
}

struct error verb_usage(const struct viola_verb *verb)
{
    struct error usage;

    error_format(&usage, "%s NODE", verb->name);
    for (const struct viola_param *param = verb->arguments; param->member; param++) {
        size_t start = strlen(usage.text);

        error_format(&usage, param->flags & VIOLA_REQUIRED ? "%s %s" : "%s [%s]", usage.text,
                     param->key);
        for (char *at = usage.text + start; *at; at++)
            *at = (char)toupper(*at);
    }
    return usage;
}

static int sort_arguments(const struct viola_verb *verb, const char *const *words, size_t count,
                          const char **texts)
{
    size_t known = params_count(verb->arguments), position = 0;

    for (size_t i = 0; i < count; i++) {
        size_t index = position;
        const char *text = words[i];

        for (size_t key = 0; key < known; key++) {
            const char *rest = text_after(words[i], verb->arguments[key].key);

            if (rest && *rest == '=') {
                index = key;
                text = rest + 1;
            }
        }
        position += text == words[i];
        if (index >= known || texts[index])
            return VERB_MISUSED;
        texts[index] = text;
    }
    for (size_t key = 0; key < known; key++)
        if (!texts[key] && (verb->arguments[key].flags & VIOLA_REQUIRED))
            return VERB_MISUSED;
    return 0;
}

static int parse_arguments(const struct viola_verb *verb, const struct verb_call *call,
                           void *parsed, struct error *error)
{
    const char **texts = must_calloc(params_count(verb->arguments), sizeof(*texts));
    int err = sort_arguments(verb, call->words, call->word_count, texts);

    if (err)
        error_format(error, "usage: violactl %s", verb_usage(verb).text);
    for (const struct viola_param *param = verb->arguments; !err && param->member; param++) {
        const char *text = texts[param - verb->arguments];
        struct value value = {0};

        text = text ? text : param->fallback;
        if (text && param_parse(param, text, call->directory, &value, error) < 0) {
            error_prefix(error, "%s", param->key);
            err = VERB_MISUSED;
        }
        param_store(param, &value, parsed);
    }
    free(texts);
    return err;
}

static const struct viola_verb *find_verb(const struct viola_node *node, const char *name,
                                          struct error *error)
{
    struct suggestion suggestion = {.typo = name};

    for (const struct viola_verb *verb = node->layer->verbs; verb->name; verb++) {
        if (strcmp(verb->name, name) == 0)
            return verb;
        suggestion_offer(&suggestion, verb->name);
    }
    error_format(error, "%s '%s' has no verb '%.80s'%s", node->layer->name, node->name, name,
                 suggestion.hint);
    return NULL;
}

static int call_verb(struct viola_node *node, const struct viola_verb *verb, const void *arguments,
                     struct verb_call *call, struct error *error)
{
    struct viola_job job = {.name = verb->name, .verb = verb, .call = call, .rows = json_array()};

    json_object_set_new(call->result, "rows", job.rows);
    enlist(node, &job);
    node->reason.text[0] = '\0';

    int err = -abs(verb->run(node, &job, arguments));
    if (err)
        error_format(error, "%s: %s", node->name,
                     *node->reason.text ? node->reason.text : strerror(-err));
    else if (job.must_stop)
        err = FAIL(error, ECANCELED, "'%s' was closed meanwhile", node->name);
    if (job.has_more_rows)
        json_object_set_new(call->result, "more", json_true());
    delist(&job);
    return err == VERB_MISUSED ? -EINVAL : err;
}

int node_run_verb(struct viola_node *node, struct verb_call *call, struct error *error)
{
    const struct viola_verb *verb = find_verb(node, call->name, error);

    if (!verb)
        return VERB_MISUSED;

    void *parsed = must_calloc(1, verb->arguments_size);
    int err = parse_arguments(verb, call, parsed, error);
    if (!err && (!node_is_open(node) || node->is_closing))
        err = FAIL(error, ENODEV, "'%s' is not open: %s", node->name, node->reason.text);
    if (!err)
        err = call_verb(node, verb, parsed, call, error);
    free(parsed);
    return err;
}
