/* access_report.c: `violactl access`, which adds the daemon's own sockets to the exports' audit. */
#include <unistd.h>

#include "daemon/daemon.h"
#include "export/access.h"
#include "export/listener.h"
#include "frontend/device/device.h"

/* A socket from systemd has no line in the config, so the kernel is asked for its address. */
static json_t *describe_listener(const struct listener *listener)
{
    struct ip_address address = ip_of_socket(listener->fd);
    union socket_address bound = socket_end(listener->fd, false);

    if (listener->address)
        return json_text(listener->address);
    if (address.family)
        return json_sprintf(address.family == AF_INET ? "tcp:%s:%u" : "tcp:[%s]:%u",
                            ip_format(&address).text, ntohs(bound.six.sin6_port));
    return json_text(format_line("unix:%s%s", *bound.local.sun_path ? "" : "@",
                                 bound.local.sun_path + !*bound.local.sun_path)
                         .text);
}

/* A host name gives several sockets in a row. */
static json_t *list_listeners(void)
{
    json_t *names = json_array();
    const char *last = NULL;

    list_for_each (struct listener, listener, &self.server.listeners) {
        if (!last || listener->address != last)
            json_array_append_new(names, describe_listener(listener));
        last = listener->address;
    }
    return names;
}

static json_t *describe_metrics(void)
{
    const struct section *daemon = document_daemon_section(&self.graph.checked->config.document);
    const char *address = running_settings()->metrics_address.text;

    return address ? json_pack("{s:o, s:s, s:o}", "through", json_text(address), "who",
                               running_settings()->metrics_public
                                   ? "anyone who can connect"
                                   : "system accounts and the daemon's user",
                               "line", audit_origin(section_find(daemon, "metrics")->origin))
                   : NULL;
}

static json_t *describe_control(void)
{
    return json_pack("{s:o, s:o, s:s}", "through", json_text(control_socket_path(self.run_dir)),
                     "who", json_sprintf("root, user %u and group %u", geteuid(), getegid()),
                     "line", "default");
}

static json_t *describe_tls(const struct settings *settings)
{
    static const char *const modes[] = {[TLS_REQUIRE] = "required",
                                        [TLS_ALLOW] = "optional",
                                        [TLS_OFF] = "off",
                                        [TLS_UNSET] = "off, and only this host is served"};
    bool verifies = tls_is_offered(settings->tls) && settings->tls_verify_peer;

    return json_sprintf("%s%s", modes[settings->tls],
                        verifies ? ", with a certificate or key" : "");
}

int run_access(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);
    json_t *listeners = list_listeners(), *exports = audit_exports(&self.graph, listeners, name);
    json_t *result =
        json_pack("{s:o, s:o, s:o, s:o*, s:o, s:o}", "listeners", listeners, "tls",
                  describe_tls(running_settings()), "control", describe_control(), "metrics",
                  describe_metrics(), "devices", devices_describe(), "exports", exports);

    if (name && !json_array_size(exports)) {
        json_decref(result);
        return FAIL(error, ENOENT, "there is no export named '%.80s'", name);
    }
    holds_describe(&self.graph, exports);
    json_object_set_new(reply, "result", result);
    return 0;
}
