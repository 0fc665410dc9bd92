/* remote.c: verbs that the daemon carries out. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/socket.h"
#include "config/settings.h"
#include "ctl.h"

static json_t *build_request(const struct invocation *invocation)
{
    json_t *arguments = json_array();

    for (size_t i = 0; i < invocation->argument_count; i++)
        json_array_append_new(arguments, json_text(invocation->arguments[i]));

    char *config = path_from(NULL, invocation->config_path), *directory = getcwd(NULL, 0);
    json_t *request =
        json_pack("{s:s, s:o, s:b, s:b, s:o, s:o}", "verb", invocation->verb, "args", arguments,
                  "force", invocation->is_forced, "dry-run", invocation->is_dry_run, "config",
                  json_bytes(config), "directory", json_bytes(directory));
    free(directory);
    free(config);
    return request;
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

static const char *socket_for(const struct invocation *invocation)
{
    return control_socket_path(settings_find_run_dir(invocation->config_path));
}

bool daemon_is_running(const struct invocation *invocation)
{
    int fd = connect_to_path(socket_for(invocation));

    if (fd >= 0)
        close(fd);
    return fd != -ENOENT && fd != -ECONNREFUSED;
}

/* A daemon that restarts gives no answer. Its successor answers once it serves. */
static void call(const struct invocation *invocation, bool expects_successor, json_t *reply)
{
    json_t *request = build_request(invocation), *status = json_object();
    struct error error;

    if (access(invocation->config_path, R_OK) < 0) {
        fail_errno(&error, "%s: cannot read the config", invocation->config_path);
        reply_fail(reply, EXIT_USAGE, &error);
    } else {
        int err = ask(socket_for(invocation), request, reply, &error);

        if (!err && json_member_text(reply, "asks"))
            err = add_secret(request, json_member_text(reply, "asks"), &error) < 0
                      ? -EINVAL
                      : ask(socket_for(invocation), request, reply, &error);
        json_object_set_new(request, "verb", json_string("status"));
        if (err == -EPIPE && expects_successor)
            err = ask(socket_for(invocation), request, status, &error);
        if (err)
            reply_fail(reply, EXIT_FAILED, &error);
    }
    json_decref(status);
    json_decref(request);
}

void run_in_daemon(const struct invocation *invocation, json_t *reply)
{
    call(invocation, false, reply);
}

/* A long answer comes in parts, each of which names the argument that asks for the next. */
void run_layer_verb(const struct invocation *invocation, json_t *reply)
{
    struct invocation part = *invocation;
    char **arguments = must_calloc(invocation->argument_count + 1, sizeof(*arguments));
    json_t *rows = json_array();
    const char *next = NULL;

    part.arguments = arguments;
    do {
        part.argument_count = 0;
        for (size_t i = 0; i < invocation->argument_count; i++)
            if (!next || strncmp(invocation->arguments[i], next, strcspn(next, "=") + 1) != 0)
                arguments[part.argument_count++] = invocation->arguments[i];
        if (next)
            arguments[part.argument_count++] = (char *)next;
        json_object_del(reply, "result");
        run_in_daemon(&part, reply);

        json_t *result = json_object_get(reply, "result");
        if (json_array_extend(rows, json_object_get(result, "rows")) == 0)
            json_object_set(result, "rows", rows);
        next = json_member_interned(result, "continue");
    } while (next && !json_object_get(reply, "error"));
    json_decref(rows);
    free(arguments);
}

void run_restart(const struct invocation *invocation, json_t *reply)
{
    call(invocation, true, reply);
}

void run_wait(const struct invocation *invocation, json_t *reply)
{
    bool shows_progress = isatty(STDERR_FILENO) && !invocation->wants_json;

    do {
        const json_t *jobs = json_object_get(json_object_get(reply, "result"), "jobs");

        if (shows_progress)
            print_progress(json_array_get(jobs, 0));
        run_in_daemon(invocation, reply);
    } while (!json_object_get(reply, "error") &&
             !json_member_is_true(json_object_get(reply, "result"), "ended"));
    if (shows_progress)
        print_progress(NULL);
}
