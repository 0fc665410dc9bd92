/* daemon.h: the state of the process, shared by the files that run it. */
#pragma once

#include "control/control.h"
#include "export/server.h"

struct daemon {
    char **arguments;
    const char *config_path, *run_dir;
    struct checked_config *first_config;   /* until the graph has taken it over */
    struct credentials *first_credentials; /* until the server has taken them over */
    struct handover inheritance;           /* until the start is complete */
    struct graph graph;
    struct server server;
    int lock_fd, control_fd;

    bool has_started, must_stop;
    struct wait_queue changed;
    enum exit_code exit_code;
};

extern struct daemon self;

static inline const struct settings *running_settings(void)
{
    return &self.graph.checked->config.settings;
}

/* daemon.c: the main fiber. */
void daemon_run(void *unused);
void daemon_handle_signal(int number);

/* verbs.c */
typedef void request_handler(const json_t *request, json_t *reply);
request_handler daemon_handle_request;

/* The request's argument at this index, or NULL past the last. */
const char *request_argument(const json_t *request, size_t index);

/* node_verbs.c. Finds a node by its own name or an export's. Otherwise returns NULL, and puts the
 * error in the reply. */
struct viola_node *request_node(const char *name, json_t *reply);
struct viola_node *request_owner(const char *name, json_t *reply);
request_handler run_accept, run_unlock, run_layer_verb;

/* report.c */
request_handler run_status, run_health, run_measure, run_progress;
json_t *daemon_describe_health(void);

/* access_report.c */
request_handler run_access;

/* change.c. Runs `apply` or `init`, and honours the request's "dry-run" and "force". */
void run_apply(const json_t *request, json_t *reply);

/* See config_follower. */
int follow_cluster(const json_t *shared, uint64_t revision, struct error *error);

/* Fails with -EBUSY, and the reason, if a client is connected or its device is in use. */
int check_export_unused(const struct export *export, struct error *error);

/* restart.c: returns only if the restart has failed. */
void run_restart(const json_t *request, json_t *reply);

/* Pass the RAM disks on to the next process, and take them from the previous process. */
void ram_save(struct handover *handover);
void ram_adopt_all(struct handover *handover);

/* trial.c: `violad --trial`, which shows the running daemon whether this program could take over.
 * Its last line of output is TRIAL_PASSED if so. */
#define TRIAL_PASSED "the trial has passed"
int trial_run(void);
