/*
 * restart.c: replacing the program in place, so that the process id and the sockets stay.
 *
 * There is no way back from an exec, so the new program is first tried as a child: once on the
 * config alone while clients go on, and once on the disks while they wait.
 */
#include <fcntl.h>

#include "base/fs.h"
#include "cluster/cluster.h"
#include "daemon/daemon.h"
#include "frontend/device/device.h"
#include "graph/change/graph_life.h"
#include "graph/core/ownership.h"
#include "graph/io/export.h"
#include "linux/child.h"
#include "linux/stall.h"

#define GRACE (200 * VIOLA_MILLISECOND)
#define DRAIN_TIMEOUT (5 * VIOLA_SECOND)
#define TRIAL_TIMEOUT (20 * VIOLA_SECOND)

/* A trial's last line is its verdict. */
static int await_verdict(struct child *child, struct error *error)
{
    uint64_t deadline = viola_now() + TRIAL_TIMEOUT;
    struct error last = {""};
    int ending;

    while (!(ending = child_read_line(child, &last, deadline)))
        continue;

    int status = child_end(child, ending == -ETIMEDOUT ? 0 : VIOLA_SECOND);
    if (!status && strcmp(last.text, TRIAL_PASSED) == 0)
        return 0;
    if (ending == -ETIMEDOUT)
        return FAIL(error, ETIMEDOUT, "%s hangs as it starts", program_path());
    if (*last.text && (status == EXIT_FAILED || status == EXIT_USAGE))
        return FAIL(error, status == EXIT_USAGE ? EINVAL : EIO, "%s", last.text);
    return FAIL(error, EIO, "%s does not start: it ended with status %d%s%s", program_path(),
                status, *last.text ? " after: " : "", last.text);
}

static int try_program(json_t *demands, bool opens_disks, struct error *error)
{
    char *arguments[] = {(char *)program_path(), "--trial", "-c", (char *)self.config_path, NULL};
    struct handover handover;
    struct child child;

    handover_create(&handover);
    json_object_update(handover.manifest, demands);
    json_object_set_new(handover.manifest, "opens-disks", json_boolean(opens_disks));
    ram_save(&handover);

    int err = handover_seal(&handover, error);
    if (!err)
        err = child_start(&child, arguments, handover.fds, handover.fd_count, error);
    handover_free(&handover);
    return err ? err : await_verdict(&child, error);
}

/* The other paths to the disk must not be written before the next process knows of the stray
 * writes. */
static bool is_path_with_stray_writes(const struct viola_node *sink)
{
    list_for_each (struct viola_node, node, &self.graph.nodes)
        if (sink->remote.has_stray_writes && spec_has_flag(node->spec, VIOLA_PATHS) &&
            node_reaches(node, sink))
            return true;
    return false;
}

/* Sinks that serve nobody and may be slow to fail. Clients must not wait while they are tried. */
static json_t *list_failing_sinks(void)
{
    json_t *names = json_array();

    list_for_each (struct viola_node, node, &self.graph.nodes)
        if (!node->child_count && !is_path_with_stray_writes(node) &&
            (node_is_open(node) ? node->health.is_written_off &&
                                      (node->health.degraded_reason || node_is_hung(node))
                                : node_condition(node) == NODE_FAILED || node_is_remote(node)))
            json_array_append_new(names, json_string(node->name));
    return names;
}

/* What the next process must be able to do; trial.c checks it. */
static json_t *list_demands(bool is_forced)
{
    const struct settings *settings = running_settings();
    json_t *nodes = json_array(), *exports = json_array(), *addresses = json_array();

    list_for_each (struct viola_node, node, &self.graph.nodes)
        if (!is_forced && node_is_open(node) && !node->health.is_written_off)
            json_array_append_new(nodes, json_pack("{s:s, s:o, s:o}", "name", node->name, "path",
                                                   json_bytes(node->spec->backing_path), "medium",
                                                   json_bits(node->backing.medium)));
    list_for_each (struct export, export, &self.graph.exports)
        if (!is_forced && export_is_serving(export) &&
            check_export_unused(export, &(struct error){""}) < 0)
            json_array_append_new(exports, export_save_view(export, export->edge.is_read_only));
    for (size_t i = 0; i < settings->address_count; i++)
        json_array_append_new(addresses, json_pack("{s:o, s:o}", "address",
                                                   json_bytes(settings->addresses[i].text), "port",
                                                   json_bytes(settings->addresses[i].port)));
    return json_pack(
        "{s:b, s:o*, s:o, s:o, s:o, s:o, s:o, s:o}", DEMAND_SAME_DEFAULTS, true, "shared",
        cluster_hooks ? document_save_part(&self.graph.checked->config.document, false) : NULL,
        "run-dir", json_bytes(settings->run_dir), "state-dir", json_bytes(settings->state_dir),
        "nodes", nodes, "exports", exports, "addresses", addresses, "deferred",
        list_failing_sinks());
}

static void set_fd_flags(const struct handover *handover, int flags)
{
    for (size_t i = 0; i < handover->fd_count; i++)
        fcntl(handover->fds[i], F_SETFD, flags);
}

/* An exec waits for every call that the kernel is in, so with a hung disk it would never end. */
static int check_no_disk_hangs(struct error *error)
{
    const char *path = stall_find(viola_now() + DRAIN_TIMEOUT);

    if (!path)
        return 0;
    return FAIL(error, EBUSY,
                "%s does not answer, and the kernel cannot replace a program that waits for it; "
                "restart once it answers or is disconnected",
                path);
}

static int become_next(json_t *demands, struct error *error)
{
    struct handover handover;

    devices_end_helpers();
    handover_create(&handover);
    server_save(&self.server, &handover, true);
    ram_save(&handover);
    json_object_set_new(handover.manifest, "lock", handover_add_fd(&handover, self.lock_fd));
    json_object_set_new(handover.manifest, "control", handover_add_fd(&handover, self.control_fd));
    json_object_set(handover.manifest, "deferred", json_object_get(demands, "deferred"));

    int err = handover_seal(&handover, error);
    if (!err)
        err = check_no_disk_hangs(error);
    if (!err) {
        closer_dismiss(true);
        server_disconnect_tls(&self.server);
        log_drain();
        set_fd_flags(&handover, 0);
        execv(program_path(), self.arguments);
        err = fail_errno(error, "cannot run %s", program_path());
        set_fd_flags(&handover, FD_CLOEXEC);
    }
    handover_free(&handover);
    devices_restart_helpers();
    return err;
}

static int close_and_replace(json_t *demands, struct error *error)
{
    int err = server_freeze(&self.server, GRACE, viola_now() + DRAIN_TIMEOUT, true, error);

    if (err)
        return err;
    linux_keep_run_dir_room();
    self.graph.is_restarting = true;
    err = graph_close(&self.graph, error);
    if (!err && !cluster_hooks)
        err = try_program(demands, true, error);
    if (!err)
        err = become_next(demands, error);
    self.graph.lock_deadline = viola_now() + LOCK_PATIENCE;
    self.graph.deferred = json_object_get(demands, "deferred");
    graph_retry(&self.graph);
    self.graph.is_restarting = false;
    self.graph.deferred = NULL;
    linux_release_run_dir_room();
    return err;
}

/* Flushes while clients go on, so that little is left to flush while they wait. A flush cannot be
 * given up, so a short freeze first shows that no disk is hung. */
static int prepare_to_close(struct error *error)
{
    int err = server_freeze(&self.server, GRACE, viola_now() + DRAIN_TIMEOUT, true, error);

    server_thaw(&self.server);
    return err ? err : graph_flush(&self.graph, error);
}

int run_restart(const json_t *request, json_t *reply, struct error *error)
{
    mutex_lock(&self.graph.changing);
    bool is_forced = json_member_is_true(request, "force");
    /* A trial owns nothing, so in a cluster it can show only that it reads the config. */
    json_auto_t *demands = list_demands(is_forced || cluster_hooks);
    int err = cluster_hooks && !cluster_has_lease() && !is_forced
                  ? FAIL(error, ENOTCONN,
                         "the next process could open nothing without etcd; --force goes ahead")
                  : check_no_disk_hangs(error);
    if (!err)
        err = try_program(demands, false, error);

    bool is_wrong_config = err == -EINVAL;

    if (!err)
        err = prepare_to_close(error);
    if (!err) {
        log_info("restarting");
        events_finish();
        devices_pause();
        close_and_replace(demands, error);
        server_thaw(&self.server);
        devices_resume();
    }
    log_error("not restarted: %s", error->text);
    mutex_unlock(&self.graph.changing);
    wake_all(&self.changed);
    return is_wrong_config ? EXIT_USAGE : -EIO;
}
