/* local.c: verbs that need no daemon. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control/describe.h"
#include "control/last_good.h"
#include "ctl.h"
#include "graph/check/checked_config.h"

struct checked_config *load_config(const struct invocation *invocation, json_t *reply)
{
    struct checked_config *checked;
    struct error error;

    if (checked_config_load(invocation->config_path, &checked, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    return checked;
}

void run_check(const struct invocation *invocation, json_t *reply)
{
    struct checked_config *checked = load_config(invocation, reply);
    struct last_good last;
    struct error error;

    if (!checked)
        return;
    last_good_load(&last, checked);
    if (edit_check(checked, &last, NULL, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    else
        json_object_set_new(reply, "result", describe_config(checked));
    last_good_free(&last);
    checked_config_free(checked);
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
