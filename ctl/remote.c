/* remote.c: verbs that the daemon carries out. */
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>
#include <viola/runtime.h>

#include "base/fs.h"
#include "base/socket.h"
#include "config/settings.h"
#include "ctl.h"

#define PROGRESS_MILLISECONDS 500
#define HEALTH_MILLISECONDS 10000
#define RECONNECT_MICROSECONDS 200000
#define EXIT_DOWN 2

static json_t *build_request(const struct invocation *invocation)
{
    json_t *arguments = json_array();

    for (size_t i = 0; i < invocation->argument_count; i++)
        json_array_append_new(arguments, json_text(invocation->arguments[i]));

    char *config = path_from(NULL, invocation->config_path), *directory = getcwd(NULL, 0);
    json_t *request = json_pack("{s:s, s:o, s:b, s:b, s:o, s:o}", "verb", invocation->verb, "args",
                                arguments, "force", has_option(invocation, OPTION_FORCE), "dry-run",
                                has_option(invocation, OPTION_DRY_RUN), "config",
                                json_bytes(config), "directory", json_bytes(directory));
    free(directory);
    free(config);
    return request;
}

static const char *socket_for(const struct invocation *invocation)
{
    return control_socket_path(settings_find_run_dir(invocation->config_path));
}

/* Returns the socket. */
static int send_request(const char *socket_path, const json_t *request, struct error *error)
{
    int fd = connect_to_path(socket_path);

    if (fd == -ENOENT || fd == -ECONNREFUSED)
        return FAIL(error, ESRCH, "violad is not running: nothing listens on %s", socket_path);
    if (fd < 0)
        return FAIL(error, -fd, "cannot connect to %s: %s", socket_path, strerror(-fd));
    control_send(fd, request);
    return fd;
}

static bool has_answer(int fd, int milliseconds)
{
    return poll(&(struct pollfd){fd, POLLIN}, 1, milliseconds) != 0;
}

static int take_answer(int fd, json_t *reply, struct error *error)
{
    json_t *answer = control_receive(fd);

    close(fd);
    if (!answer)
        return FAIL(error, EPIPE, "violad went away without an answer");
    json_object_update_new(reply, answer);
    return 0;
}

/* For a verb that reports no progress, this shows the elapsed time. */
static void show_progress(const char *socket_path, const json_t *request, uint64_t start)
{
    json_t *question = json_copy((json_t *)request), *reply = json_object();
    struct error ignored;

    json_object_del(question, "secret");
    json_object_set_new(question, "verb", json_string("progress"));

    int fd = send_request(socket_path, question, &ignored);
    if (fd >= 0 && has_answer(fd, PROGRESS_MILLISECONDS))
        take_answer(fd, reply, &ignored);
    else if (fd >= 0)
        close(fd);

    json_t *job = json_array_get(json_object_get(json_object_get(reply, "result"), "jobs"), 0);
    json_t *plain = json_pack("{s:O, s:o}", "name", json_object_get(request, "verb"), "seconds",
                              json_bits((monotonic_now() - start) / VIOLA_SECOND));
    print_progress(job ? job : plain);
    json_decref(plain);
    json_decref(question);
    json_decref(reply);
}

static int ask(const struct invocation *invocation, const json_t *request, json_t *reply,
               struct error *error)
{
    const char *socket_path = socket_for(invocation), *verb = invocation->verb;
    uint64_t start = monotonic_now();
    int fd = send_request(socket_path, request, error);
    bool has_shown = false;

    if (fd < 0)
        return fd;
    if (strcmp(verb, "health") == 0 && !has_answer(fd, HEALTH_MILLISECONDS)) {
        close(fd);
        return FAIL(error, ETIMEDOUT, "violad has not answered for 10 s");
    }
    while (isatty(STDERR_FILENO) && !invocation->wants_json && strcmp(verb, "events") != 0 &&
           !has_answer(fd, PROGRESS_MILLISECONDS)) {
        show_progress(socket_path, request, start);
        has_shown = true;
    }
    if (has_shown)
        print_progress(NULL);
    return take_answer(fd, reply, error);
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
        int err = ask(invocation, request, reply, &error);

        if (!err && json_member_text(reply, "asks"))
            err = add_secret(request, json_member_text(reply, "asks"), &error) < 0
                      ? -EINVAL
                      : ask(invocation, request, reply, &error);
        json_object_set_new(request, "verb", json_string("status"));
        if (err == -EPIPE && expects_successor)
            err = ask(invocation, request, status, &error);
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

void describe_graph_anyhow(const struct invocation *invocation, json_t *reply)
{
    struct invocation question = {invocation->config_path, .verb = "status"};

    (daemon_is_running(invocation) ? run_in_daemon : run_check)(&question, reply);
}

void run_health(const struct invocation *invocation, json_t *reply)
{
    run_in_daemon(invocation, reply);
    if (!json_object_get(reply, "result"))
        json_object_set_new(reply, "result",
                            json_pack("{s:i, s:[]}", "health", EXIT_DOWN, "problems"));
    json_object_set(reply, "exit", json_object_get(json_object_get(reply, "result"), "health"));
}

/* Follows events, also across restarts of the daemon. */
static _Noreturn void follow_events(const struct invocation *invocation, json_t *reply)
{
    json_t *request = json_pack("{s:s, s:b}", "verb", "events", "follow", true);

    for (;;) {
        json_t *events = json_incref(json_object_get(json_object_get(reply, "result"), "events"));
        json_t *event;
        size_t index;

        json_array_foreach (events, index, event) {
            json_object_set(request, "after", json_object_get(event, "id"));
            json_object_set(reply, "result", event);
            print_interim(invocation, reply, print_event);
        }
        json_decref(events);
        json_object_del(reply, "result");
        if (ask(invocation, request, reply, &(struct error){""}) < 0 ||
            !json_object_get(reply, "result"))
            usleep(RECONNECT_MICROSECONDS);
    }
}

void run_events(const struct invocation *invocation, json_t *reply)
{
    run_in_daemon(invocation, reply);
    if (has_option(invocation, OPTION_FOLLOW) && !json_object_get(reply, "error"))
        follow_events(invocation, reply);
}
