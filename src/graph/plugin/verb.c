/* verb.c: a layer's commands. A verb is a job that runs on its caller's fiber. */
#include <ctype.h>

#include "base/text.h"
#include "graph/core/store_hooks.h"
#include "graph/plugin/job.h"

bool viola_job_is_forced(const struct viola_job *job)
{
    return job->call && job->call->is_forced;
}

void viola_job_continue(struct viola_job *job, const char *key, uint64_t value)
{
    if (job->call)
        json_object_set_new(job->call->result, "continue",
                            json_sprintf("%s=%ju", key, (uintmax_t)value));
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
    struct error usage =
        format_line("%s%s%s", verb->name, verb->flags & VIOLA_TAKES_FORCE ? " [--force]" : "",
                    verb->flags & VIOLA_ON_VOLUME ? "" : " NODE");

    for (const struct viola_param *param = verb->arguments; param->member; param++) {
        size_t start = strlen(usage.text);

        error_format(&usage, param->flags & VIOLA_REQUIRED ? "%s %s%s" : "%s [%s%s]", usage.text,
                     param->key, param->type == VIOLA_TYPE_LIST ? "..." : "");
        for (char *at = usage.text + start; *at; at++)
            *at = (char)toupper(*at);
    }
    return usage;
}

static int sort_arguments(const struct viola_verb *verb, const char *const *words, size_t count,
                          const char **texts, struct viola_list *rest_of_words)
{
    size_t known = params_count(verb->arguments), position = 0;

    for (size_t i = 0; i < count; i++) {
        size_t index = position;
        const char *text = words[i];

        if (index < known && verb->arguments[index].type == VIOLA_TYPE_LIST) {
            *rest_of_words = (struct viola_list){words + i, count - i};
            texts[index] = text;
            break;
        }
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
    AUTO_FREE const char **texts = must_calloc(params_count(verb->arguments), sizeof(*texts));
    size_t skip = call->starts_with_target && !(verb->flags & VIOLA_ON_VOLUME);
    struct viola_list list = {0};
    int err = call->is_forced && !(verb->flags & VIOLA_TAKES_FORCE)
                  ? VERB_MISUSED
                  : sort_arguments(verb, call->words + skip, call->word_count - skip, texts, &list);

    if (err)
        error_format(error, "usage: violactl %s", verb_usage(verb).text);
    for (const struct viola_param *param = verb->arguments; !err && param->member; param++) {
        const char *text = texts[param - verb->arguments];
        struct value value = {.list = list};

        text = text ? text : param->fallback;
        if (text && param_parse(param, text, call->directory, &value, error) < 0) {
            error_prefix(error, "%s", param->key);
            err = VERB_MISUSED;
        }
        param_store(param, &value, parsed);
    }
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

void viola_lock_volumes(struct viola_node *node)
{
    while (node->volume.lock_holder)
        wait_on(&node->volume.released);
    node->volume.lock_holder = fiber_self();
}

void viola_unlock_volumes(struct viola_node *node)
{
    node->volume.lock_holder = NULL;
    wake_all(&node->volume.released);
}

static int run_verb(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    if (!(job->verb->flags & VIOLA_CHANGES_VOLUMES))
        return job->verb->run(node, job, arguments);
    viola_lock_volumes(node);

    int err = job->verb->run(node, job, arguments);
    if (!err && node->store)
        err = store_hooks->sync(node);
    viola_unlock_volumes(node);
    viola_jobs_wake(node);
    return err;
}

static int call_verb(struct viola_node *node, const struct viola_verb *verb, const void *arguments,
                     struct verb_call *call, struct error *error)
{
    struct viola_job job = {.name = verb->name,
                            .verb = verb,
                            .call = call,
                            .rows = json_array(),
                            .fiber = fiber_self()};

    json_object_set_new(call->result, "rows", job.rows);
    job_enlist(node, &job);

    struct activity outer = activity_swap((struct activity){node->actor, verb->name});
    int err = -abs(run_verb(node, &job, arguments));
    activity_swap(outer);
    err = err == -EALREADY && !*job.reason.text ? 0 : err;
    if (err)
        error_format(error, "%s: %s", node->name,
                     *job.reason.text ? job.reason.text : strerror(-err));
    else if (job.must_stop)
        err = FAIL(error, ECANCELED, "'%s' was closed meanwhile", node->name);
    if (job.has_more_rows)
        json_object_set_new(call->result, "more", json_true());
    job_delist(&job);
    return err == VERB_MISUSED ? -EINVAL : err;
}

int node_run_verb(struct viola_node *node, struct verb_call *call, struct error *error)
{
    const struct viola_verb *verb = find_verb(node, call->name, error);

    if (!verb)
        return VERB_MISUSED;

    AUTO_FREE void *parsed = must_calloc(1, verb->arguments_size);
    int err = parse_arguments(verb, call, parsed, error);
    if (!err && (!node_is_open(node) || node_is_closing(node)))
        err = FAIL(error, ENODEV, "'%s' is not open: %s", node->name, node->reason.text);
    if (!err && (verb->flags & VIOLA_WRITES) && node->spec->is_read_only)
        err = FAIL(error, EROFS, "%s: it is read-only", node->name);
    if (!err)
        err = call_verb(node, verb, parsed, call, error);
    return err;
}
