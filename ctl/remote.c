/* remote.c: verbs that the daemon carries out. */
#include <string.h>
#include <unistd.h>

#include "base/socket.h"
#include "config/settings.h"
#include "ctl.h"

static json_t *build_request(const struct invocation *invocation)
{
    json_t *arguments = json_array();

    for (size_t i = 0; i < invocation->argument_count; i++)
        json_array_append_new(arguments, json_text(invocation->arguments[i]));
    return json_pack("{s:s, s:o}", "verb", invocation->verb, "args", arguments);
}

static int ask(const char *socket_path, const json_t *request, json_t *reply, struct error *error)
{
    int fd = connect_to_path(socket_path);
    json_t *answer;

    if (fd == -ENOENT || fd == -ECONNREFUSED)
        return FAIL(error, ESRCH, "violad is not running: nothing listens on %s", socket_path);
    if (fd < 0)
        return FAIL(error, -fd, "cannot connect to %s: %s", socket_path, strerror(-fd));

    int err = control_call(fd, request, &answer);
    close(fd);
    if (err)
        return FAIL(error, -err, "violad went away without an answer");
    json_object_update(reply, answer);
    json_decref(answer);
    return 0;
}

void run_in_daemon(const struct invocation *invocation, json_t *reply)
{
    json_t *request = build_request(invocation);
    struct error error;

    if (access(invocation->config_path, R_OK) < 0) {
        fail_errno(&error, "%s: cannot read the config", invocation->config_path);
        reply_fail(reply, EXIT_USAGE, &error);
    } else if (ask(control_socket_path(settings_find_run_dir(invocation->config_path)), request,
                   reply, &error) < 0) {
        reply_fail(reply, EXIT_FAILED, &error);
    }
    json_decref(request);
}
