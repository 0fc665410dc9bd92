/* verbs.c: what violactl can ask of the daemon. */
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "control/describe.h"
#include "daemon/daemon.h"

static void run_status(const json_t *request, json_t *reply)
{
    const char *name = json_string_value(json_array_get(json_object_get(request, "args"), 0));
    const struct viola_node *only = name ? graph_find_node(&self.graph, name) : NULL;
    const struct export *export = name && *name ? graph_find_export(&self.graph, name) : NULL;

    if (!only && export)
        only = export->edge.node;
    if (name && !only) {
        struct suggestion suggestion = {.typo = name};
        struct error error;

        list_for_each (struct viola_node, node, &self.graph.nodes)
            suggestion_offer(&suggestion, node->name);
        error_format(&error, "there is no node named '%.80s'%s", name, suggestion.hint);
        reply_fail(reply, EXIT_FAILED, &error);
        return;
    }

    json_t *result = describe_graph(&self.graph, only);
    json_object_set_new(result, "daemon",
                        json_pack("{s:i, s:s, s:s, s:o}", "pid", getpid(), "version", VIOLA_VERSION,
                                  "io", linux_io_method(), "config", json_text(self.config_path)));
    json_object_set_new(reply, "result", result);
}

static const struct {
    const char *name;
    void (*run)(const json_t *request, json_t *reply);
} verbs[] = {
    {"status", run_status},
};

void daemon_handle_request(const json_t *request, json_t *reply)
{
    const char *verb = json_member_text(request, "verb");
    struct error error;

    while (!self.has_started)
        wait_on(&self.changed);
    for (size_t i = 0; i < COUNT_OF(verbs); i++) {
        if (strcmp(verb, verbs[i].name) == 0) {
            verbs[i].run(request, reply);
            return;
        }
    }
    error_format(&error, "the daemon knows no verb '%.80s'", verb);
    reply_fail(reply, EXIT_USAGE, &error);
}
