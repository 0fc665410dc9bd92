/* init.c: `violactl init`, through the daemon if one runs, and the question that --force asks. */
#include <stdio.h>
#include <unistd.h>

#include "control/last_good.h"
#include "ctl.h"
#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/check/checked_config.h"
#include "graph/check/edit.h"
#include "graph/core/identity.h"
#include "graph/io/export.h"
#include "linux/linux.h"
#include "store/hooks.h"

struct initialization {
    const struct invocation *invocation;
    struct checked_config *checked;
    struct last_good last;
    json_t *reply, *forced;
};

static void tell(const struct initialization *job, const char *line)
{
    if (isatty(STDIN_FILENO))
        fprintf(stderr, "%s\n", line);
    else
        reply_print(job->reply, line);
}

/* Names what is lost. On a terminal it also asks, and fails the reply unless the answer is yes. */
static bool confirm_losses(const struct initialization *job, const json_t *losses)
{
    const json_t *item;
    struct error line;
    size_t index;

    json_array_foreach (losses, index, item) {
        error_format(&line, "--force destroys the data of %s", json_string_value(item));
        tell(job, line.text);
    }
    error_format(&line, "Overwrite whatever is on");
    json_array_foreach (job->forced, index, item)
        error_format(&line, "%s%s '%s'", line.text, index ? "," : "", json_string_value(item));
    error_format(&line, "%s?", line.text);
    if (confirm(line.text))
        return true;
    reply_fail(job->reply, EXIT_FAILED, &(struct error){"nothing was written"});
    return false;
}

static void keep_quiet(void *unused, const char *line)
{
}

/* Only the disks know every volume, so this opens them read-only, as they last worked. */
static json_t *list_losses(struct initialization *job)
{
    struct checked_config *before = job->last.checked;
    struct graph graph = {.print = keep_quiet};
    struct error ignored;

    job->last.checked = NULL;
    if (!before && checked_config_load(job->invocation->config_path, &before, &ignored) < 0)
        return NULL;
    graph.checked = before;
    for (size_t i = 0; i < before->config.node_count; i++) {
        struct viola_node *node = node_create(&graph, before->nodes[i].config->name);

        before->nodes[i].is_read_only = true;
        node_bind(node, &before->nodes[i]);
        if (node_open(node) == 0)
            node_identify(node);
    }
    for (size_t i = 0; i < before->config.export_count; i++)
        export_create(&graph, &before->config.exports[i]);

    json_t *losses = force_list_losses(&graph, job->checked, job->forced);
    graph_close(&graph, &ignored);
    graph_free(&graph);
    return losses;
}

/* Records each node that has been formatted or found to fit, though `init` has not opened it. */
static void remember(const struct graph *graph)
{
    json_t *opened = graph_list_opened(graph);
    struct error error;

    list_for_each (struct viola_node, node, &graph->nodes)
        if (!json_object_get(opened, node->name) && node_has_init(node) &&
            !node->health.last_reason)
            json_object_set_new(opened, node->name, json_object());

    json_t *description = last_good_describe(graph->checked, opened);
    if (last_good_save(description, &graph->checked->config.settings, &error) < 0)
        log_warning("%s", error.text);
    json_decref(description);
}

static void initialize(void *argument)
{
    struct initialization *job = argument;
    struct graph graph = {.print = reply_print, .print_context = job->reply, .forced = job->forced};
    json_t *losses = json_array_size(job->forced) ? list_losses(job) : NULL;
    bool goes_ahead = !json_array_size(job->forced) || confirm_losses(job, losses);
    struct error error;

    json_decref(losses);
    if (!goes_ahead)
        return;
    if (graph_initialize(&graph, job->checked, &error) < 0)
        reply_fail(job->reply, EXIT_FAILED, &error);
    else
        remember(&graph);
    if (!json_object_get(job->reply, "notes") && !json_object_get(job->reply, "error"))
        reply_print(job->reply, "nothing to create");
    if (graph_close(&graph, &error) < 0)
        reply_fail(job->reply, EXIT_FAILED, &error);
    graph_free(&graph);
    job->checked = NULL;
}

static void init_here(struct initialization *job)
{
    const struct settings *settings = &job->checked->config.settings;
    struct error error = {"in a cluster only a disk's owner may format it; start violad first"};

    last_good_load(&job->last, job->checked);
    if (job->checked->config.cluster.name ||
        edit_check(job->checked, &job->last, job->forced, &error) < 0) {
        reply_fail(job->reply, EXIT_FAILED, &error);
    } else {
        linux_runtime_create(settings->memory, settings->run_dir, settings->state_dir);
        runtime_run(initialize, job);
    }
    last_good_free(&job->last);
}

/* A dry run first learns what --force would destroy. */
static void init_in_daemon(const struct initialization *job)
{
    struct invocation dry_run = *job->invocation;
    json_t *preview = json_object(), *answer = json_object();

    dry_run.options[OPTION_DRY_RUN].count = 1;
    if (json_array_size(job->forced))
        run_in_daemon(&dry_run, preview);
    if (json_object_get(preview, "error")) {
        json_object_update(job->reply, preview);
    } else if (!json_array_size(job->forced) ||
               confirm_losses(job, json_object_get(preview, "destroys"))) {
        json_t *notes = json_object_get(job->reply, "notes");

        run_in_daemon(job->invocation, answer);
        if (json_array_extend(notes, json_object_get(answer, "notes")) == 0)
            json_object_del(answer, "notes");
        json_object_update(job->reply, answer);
    }
    json_decref(answer);
    json_decref(preview);
}

static int list_forced(const struct initialization *job, struct error *error)
{
    const struct invocation *invocation = job->invocation;

    if (has_option(invocation, OPTION_FORCE) != (invocation->argument_count > 0))
        return FAIL(error, EINVAL, "usage: violactl init [--force NODE...]");
    for (size_t i = 0; i < invocation->argument_count; i++) {
        if (!checked_config_find(job->checked, invocation->arguments[i]))
            return FAIL(error, EINVAL, "there is no node named '%.80s'", invocation->arguments[i]);
        json_array_append_new(job->forced, json_string(invocation->arguments[i]));
    }
    return 0;
}

void run_init(const struct invocation *invocation, json_t *reply)
{
    struct initialization job = {invocation, load_config(invocation, reply), .reply = reply,
                                 .forced = json_array()};
    struct error error;

    if (job.checked && list_forced(&job, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    else if (job.checked && daemon_is_running(invocation))
        init_in_daemon(&job);
    else if (job.checked)
        init_here(&job);
    checked_config_free(job.checked);
    json_decref(job.forced);
}
