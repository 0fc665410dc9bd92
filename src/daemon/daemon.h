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

/* Tries again to open nodes, and then their devices. The caller holds `changing`. May wait. */
void daemon_retry(void);

/* verbs.c */
void daemon_handle_request(const json_t *request, json_t *reply);

/* Returns zero, a negative errno, or EXIT_USAGE for a wrong command line or config. */
typedef int request_handler(const json_t *request, json_t *reply, struct error *error);

/* The request's argument at this index, or NULL past the last. */
const char *request_argument(const json_t *request, size_t index);

/* node_verbs.c. Finds a node by its own name or an export's. Otherwise returns NULL, and sets the
 * error. */
struct viola_node *request_node(const char *name, struct error *error);
struct viola_node *request_owner(const char *name, struct error *error);
request_handler run_accept, run_unlock, run_layer_verb;

/* report.c */
request_handler run_status, run_health, run_measure, run_progress;
json_t *daemon_describe_health(void);

/* access_report.c */
request_handler run_access;

/* change.c. Runs `apply` or `init`, and honours the request's "dry-run" and "force". */
request_handler run_apply;

/* See config_follower. */
int follow_cluster(const json_t *shared, uint64_t revision, struct error *error);

/* Fails with -EBUSY, and the reason, if a client is connected or its device is in use. */
int check_export_unused(const struct export *export, struct error *error);

/* restart.c: returns only if the restart has failed. */
request_handler run_restart;

/* trial.c: `violad --trial`, which shows the running daemon whether this program could take over.
 * Its last line of output is TRIAL_PASSED if so. */
#define TRIAL_PASSED "the trial has passed"
int trial_run(void);

/* scrape.c: serves metrics on this address, and stops serving on any other. An address without text
 * only stops. May wait. */
int scrape_listen(const struct address *address, bool is_before_network, struct error *error);

/* lockout.c: whether an upgrade would take access away from a connected client. */

/* A daemon sets this in its demands if it has this program's defaults for access and writers. */
#define DEMAND_SAME_DEFAULTS "closed-by-default"

/* For a trial. Fails with -EBUSY, and names the affected clients and the config lines that would
 * keep them. `graph` is NULL while the disks are not open, and clones are then not recognized.
 * Blocks. */
int lockout_check(const json_t *demands, const struct checked_config *next, struct graph *graph,
                  struct error *error);

/* survey.c: what a trial can learn of the clients of the daemon that started it. Both block. */

/* The running daemon's answer to `status`, or NULL. */
json_t *survey_ask_status(const char *run_dir, struct error *error);

/* One peer for each TCP connection to the daemon's listeners; the caller frees the array.
 * `addresses` are the listeners that the daemon names in its demands, and `metrics_port` may be
 * NULL. */
struct peer *survey_tcp_clients(const json_t *addresses, const char *metrics_port, size_t *count);

/* systemd.c: talking to the service manager. Without systemd, these functions do nothing. */

bool systemd_is_present(void);

/* Before any thread starts: notes which inherited sockets come from a socket unit. */
void systemd_find_sockets(void);

/* The functions below may wait. */
void systemd_adopt_sockets(struct server *server);

/* Empties the descriptor store, whose copies would keep closed sockets open. */
void systemd_release_store(void);

/* Reports readiness, and feeds the watchdog from then on. */
void systemd_report_ready(void);

/* Sends a message of sd_notify(3). */
void systemd_notify(const char *text);

/* systemd keeps the descriptors through a restart, and closes them after a stop. */
void systemd_store(const struct handover *handover);

/* Starts the log's thread. Lines get fields if standard error leads to the journal. */
void systemd_start_log(void);

/* events.c: the last thousand things that happened, kept in `run-dir`. */

void events_start(void);

/* Adds an event, without waiting. `kind` and `state` are static, and `node` may be empty. */
void event_add(const char *kind, const char *node, const char *state, const char *text);

/* The first event with a higher id, or NULL. The event is valid until the caller waits. */
const json_t *event_after(uint64_t id);
void events_await(uint64_t deadline);

/* Lists the events after the request's "after". With "follow", it waits a while for a new event. */
int run_events(const json_t *request, json_t *reply, struct error *error);

/* Before the process ends: gives the file and the command a moment to catch up. */
void events_finish(void);

/* hook.c: runs `on-event`. */
void hook_start(uint64_t last_id);

/* Lets `on-event` catch up until the deadline. Then kills the command that is running, and skips
 * the remaining events up to `last_id`. */
void hook_finish(uint64_t last_id, uint64_t deadline);

/* monitor.c: turns changes of the nodes' health into events. */
void monitor_start(void);
void monitor_wake(void);

/*
 * resume.c: what a start needs to know about the run before it.
 *
 * `run-dir` has a record while a daemon runs, so a start that finds one follows a crash or a
 * restart. `state-dir` says whether the last run ended cleanly, whatever the boot.
 */

bool resume_is_pending(const char *run_dir);

/* Blocks. Reads the record of this boot, and gives the config that it holds, or NULL. */
struct checked_config *resume_load(const char *run_dir);

/* The functions below may wait. */

/* Once the graph is open: restores failed flushes, and writes the record. Gives a token that is new
 * if acknowledged writes may have been lost since the last run. */
uint64_t resume_begin(struct graph *graph);

int resume_record(const struct checked_config *checked, struct error *error);

/* Deletes the record when the daemon stops. Set `has_lost_writes` unless everything was flushed. */
void resume_end(bool has_lost_writes);

/*
 * fallback.c: a start with an edit that `apply` would refuse.
 *
 * The hierarchy with that edit gets its layers from the last good config. Disks, exports and
 * settings always come from the file, so nothing that the operator has taken out is opened.
 */

/* May replace `*checked` with a config that falls back. Fails if the edit would take effect and
 * there is nothing to fall back to. Blocks. */
int fallback_choose(struct checked_config **checked, struct error *error);

/* Once the graph has opened: falls back from an edit that only the disks could refuse, such as
 * another cipher. The caller holds `changing`. May wait. */
void fallback_review(void);

/* Blocks. Fails for a config that fallback_choose() would not serve as it is. */
int fallback_check(const struct checked_config *checked, struct error *error);

/* Adds the edits that the start has refused to the problems of `status`. */
void fallback_describe(json_t *problems);

/* Call this after an `apply`, when the file and the graph agree again. */
void fallback_end(void);

/* Records the running config and its open nodes as the last good ones. Not for the middle of a
 * change. May wait. */
void fallback_record(void);
