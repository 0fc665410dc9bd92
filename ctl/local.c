/* local.c: verbs that need no daemon. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control/describe.h"
#include "ctl.h"
#include "linux/linux.h"

static struct blueprint *load(const struct invocation *invocation, json_t *reply)
{
    struct blueprint *blueprint;
    struct error error;

    if (blueprint_load(invocation->config_path, &blueprint, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    return blueprint;
}

void run_check(const struct invocation *invocation, json_t *reply)
{
    struct blueprint *blueprint = load(invocation, reply);

    if (blueprint)
        json_object_set_new(reply, "result", describe_blueprint(blueprint));
    blueprint_free(blueprint);
}

struct initialization {
    struct blueprint *blueprint;
    json_t *reply, *forced;
};

static void initialize(void *argument)
{
    struct initialization *job = argument;
    struct graph graph = {.note = reply_note, .note_context = job->reply, .forced = job->forced};
    struct error error;

    if (graph_initialize(&graph, job->blueprint, &error) < 0)
        reply_fail(job->reply, EXIT_FAILED, &error);
    else if (!json_object_get(job->reply, "notes"))
        reply_note(job->reply, "nothing to create");
    if (graph_close(&graph, &error) < 0)
        reply_fail(job->reply, EXIT_FAILED, &error);
    graph_free(&graph);
}

static int check_forced(const struct invocation *invocation, const struct config *config,
                        json_t *forced, struct error *error)
{
    if (has_option(invocation, OPTION_FORCE) != (invocation->argument_count > 0))
        return FAIL(error, EINVAL, "usage: violactl init [--force NODE...]");
    for (size_t i = 0; i < invocation->argument_count; i++) {
        const char *name = invocation->arguments[i];
        bool exists = false;

        for (size_t node = 0; node < config->node_count; node++)
            exists |= strcmp(config->nodes[node]->name, name) == 0;
        if (!exists)
            return FAIL(error, EINVAL, "there is no node named '%.80s'", name);
        json_array_append_new(forced, json_string(name));
    }
    return 0;
}

void run_init(const struct invocation *invocation, json_t *reply)
{
    struct initialization job = {load(invocation, reply), reply, json_array()};
    struct error error;

    if (job.blueprint && check_forced(invocation, &job.blueprint->config, job.forced, &error) < 0) {
        blueprint_free(job.blueprint);
        reply_fail(reply, EXIT_USAGE, &error);
    } else if (job.blueprint && daemon_is_running(invocation)) {
        blueprint_free(job.blueprint);
        run_in_daemon(invocation, reply);
    } else if (job.blueprint && job.blueprint->config.cluster.name) {
        blueprint_free(job.blueprint);
        reply_fail(reply, EXIT_FAILED,
                   &(struct error){"in a cluster only a disk's owner may format it; start violad "
                                   "first"});
    } else if (job.blueprint) {
        const struct settings *settings = &job.blueprint->config.settings;

        linux_runtime_create(settings->memory, settings->run_dir, settings->state_dir);
        runtime_run(initialize, &job);
    }
    json_decref(job.forced);
}

static void describe_type(const struct settings *settings, const char *type, json_t *reply)
{
    const struct plugin *plugin;
    struct error error;

    if (plugin_load(settings, type, &plugin, &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
    else
        json_object_set_new(reply, "result", describe_plugin(plugin));
}

static void list_types(const struct settings *settings, json_t *reply)
{
    json_t *layers = json_array();
    size_t count;
    const char **types = plugin_types(settings, &count);

    for (size_t i = 0; i < count; i++) {
        const struct plugin *plugin;
        struct error error;

        if (plugin_load(settings, types[i], &plugin, &error) < 0)
            log_warning("%s", error.text);
        else
            json_array_append_new(layers, describe_plugin(plugin));
    }
    json_object_set_new(reply, "result", json_pack("{s:o}", "layers", layers));
    free(types);
}

/* The config matters only for its layer-dirs, so mistakes further on are no obstacle. */
void run_layers(const struct invocation *invocation, json_t *reply)
{
    struct document document = {0};
    struct settings settings = {0};
    struct error error;
    int err = document_read(&document, invocation->config_path, &error);

    if (err && strcmp(invocation->config_path, DEFAULT_CONFIG_PATH) != 0) {
        reply_fail(reply, EXIT_USAGE, &error);
    } else {
        document_parse(&document, &error);
        if (settings_parse(&settings, document_daemon_section(&document), &error) < 0)
            log_warning("%s", error.text);
        if (invocation->argument_count)
            describe_type(&settings, invocation->arguments[0], reply);
        else
            list_types(&settings, reply);
    }
    settings_free(&settings);
    document_free(&document);
}

json_t *load_layers(const struct invocation *invocation)
{
    struct invocation listing = {.config_path = invocation->config_path};
    json_t *reply = json_object();

    if (access(listing.config_path, R_OK) < 0)
        listing.config_path = DEFAULT_CONFIG_PATH;
    run_layers(&listing, reply);

    json_t *layers = json_incref(json_object_get(json_object_get(reply, "result"), "layers"));
    json_decref(reply);
    return layers;
}
