/* verbs.c: what violactl can ask of the daemon. */
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "control/describe.h"
#include "daemon/daemon.h"
#include "device/device.h"

#define UNMOUNT_TIMEOUT (60 * VIOLA_SECOND)

static const char *argument(const json_t *request, size_t index)
{
    return json_string_value(json_array_get(json_object_get(request, "args"), index));
}

/* A device counts as one client, however many connections it has. */
static void add_devices(json_t *status)
{
    json_t *devices = devices_describe(), *entry, *device;
    size_t index, device_index;

    json_array_foreach (json_object_get(status, "exports"), index, entry) {
        const json_t *name = json_object_get(entry, "name");
        size_t clients = server_count_clients(
            &self.server, graph_find_export(&self.graph, json_string_value(name)));

        json_array_foreach (devices, device_index, device) {
            if (!json_equal(json_object_get(device, "export"), name))
                continue;
            clients += !json_object_get(device, "reason");
            json_object_set(entry, "device", json_object_get(device, "device"));
            if (!json_object_get(entry, "reason"))
                json_object_set(entry, "reason", json_object_get(device, "reason"));
        }
        json_object_set_new(entry, "clients", json_bits(clients));
    }
    json_object_set_new(status, "devices", devices);
}

static void run_status(const json_t *request, json_t *reply)
{
    const char *name = argument(request, 0);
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
    add_devices(result);
    json_object_set_new(result, "daemon",
                        json_pack("{s:i, s:s, s:s, s:o}", "pid", getpid(), "version", VIOLA_VERSION,
                                  "io", linux_io_method(), "config", json_text(self.config_path)));
    json_object_set_new(reply, "result", result);
}

static void run_attach(const json_t *request, json_t *reply)
{
    const char *uri = argument(request, 0), *device = argument(request, 1);
    struct error error = {"usage: violactl attach URI [DEVICE]"};
    int index = ANY_DEVICE;

    if (!uri || (device && parse_device(device, &index, &error) < 0))
        reply_fail(reply, EXIT_USAGE, &error);
    else if (!text_after(uri, "nbd") || !strstr(uri, "://"))
        reply_fail(reply, EXIT_USAGE,
                   &(struct error){"a URI is nbd://HOST/EXPORT or nbd+unix:///EXPORT?socket=PATH, "
                                   "with nbds for TLS"});
    else if (devices_attach(uri, json_member_interned(request, "directory"), &index, &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
    else
        json_object_set_new(reply, "result",
                            json_pack("{s:o}", "device", json_sprintf("/dev/nbd%d", index)));
}

static void run_detach(const json_t *request, json_t *reply)
{
    const char *name = argument(request, 0);
    struct error error;

    if (devices_detach(name ? name : "", json_member_is_true(request, "force"), &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
}

static void run_wait_unused(const json_t *request, json_t *reply)
{
    for (uint64_t deadline = viola_now() + UNMOUNT_TIMEOUT; devices_are_in_use();) {
        if (viola_now() >= deadline) {
            reply_fail(reply, EXIT_FAILED, &(struct error){"a device is still in use after 60 s"});
            return;
        }
        viola_sleep(100 * VIOLA_MILLISECOND);
    }
}

static const struct {
    const char *name;
    void (*run)(const json_t *request, json_t *reply);
} verbs[] = {
    {"status", run_status},           {"apply", run_apply},   {"init", run_apply},
    {"restart", run_restart},         {"attach", run_attach}, {"detach", run_detach},
    {"wait-unused", run_wait_unused},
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
