/* daemon.h: the state of the process, shared by the files that run it. */
#pragma once

#include "control/control.h"
#include "nbd/server.h"

struct daemon {
    const char *config_path;
    struct blueprint *first_blueprint; /* until the graph has taken it over */
    struct graph graph;
    struct server server;
    int lock_fd, control_fd;

    bool has_started, must_stop;
    struct wait_queue changed;
    enum exit_code exit_code;
};

extern struct daemon self;

/* daemon.c: the main fiber. */
void daemon_run(void *unused);
void daemon_handle_signal(int number);

/* verbs.c */
void daemon_handle_request(const json_t *request, json_t *reply);
