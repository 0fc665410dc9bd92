/* daemon.c: start, keep trying what has not opened, stop. */
#include "daemon/daemon.h"

#include <signal.h>
#include <unistd.h>

#include "cluster/cluster.h"
#include "export/listener.h"
#include "frontend/device/device.h"
#include "frontend/nbd/nbd.h"
#include "graph/change/graph_life.h"
#include "graph/core/ownership.h"
#include "linux/stall.h"

#define RETRY_INTERVAL (2 * VIOLA_SECOND)
#define RETRY_DELAY (20 * VIOLA_MILLISECOND)
#define KEY_GRACE_SECONDS 60
#define DRAIN_PROGRESS_INTERVAL (10 * VIOLA_SECOND)
#define STOP_GRACE (2 * VIOLA_SECOND)
#define STOP_TIMEOUT (60 * VIOLA_SECOND)

static void disconnect_clients(struct export *export)
{
    server_disconnect(&self.server, export);
}

static void wake_main_fiber(void)
{
    wake_all(&self.changed);
}

static bool has_ram(const char *name)
{
    const struct viola_node *node = graph_find_node(&self.graph, name);

    return node && node->id.has_ram;
}

static bool is_node(const char *name)
{
    return graph_find_node(&self.graph, name);
}

static int start(struct error *error)
{
    const struct settings *settings = &self.first_config->config.settings;

    server_create(&self.server, &self.graph, settings->memory);
    nbd_register(&self.server);
    server_set_tls(&self.server, settings->tls, self.first_credentials);
    devices_prepare(&self.server, self.run_dir);
    systemd_release_store();
    systemd_adopt_sockets(&self.server);
    server_adopt_listeners(&self.server, &self.inheritance);
    listeners_prune(&self.server, settings);
    int err = listeners_open(&self.server, settings, systemd_is_present(), error);
    if (!err && self.first_config->config.cluster.name)
        err = cluster_prepare(&self.first_config->config.cluster, &self.graph, error);
    if (err)
        return err;

    self.graph.on_retire = disconnect_clients;
    self.graph.check_unused = check_export_unused;
    self.graph.on_retry_wanted = wake_main_fiber;
    self.graph.on_health_change = monitor_wake;
    self.graph.on_event = event_add;
    events_start();
    event_add("daemon", "", "",
              self.inheritance.manifest         ? "restarted, as version " VIOLA_VERSION
              : resume_is_pending(self.run_dir) ? "started after a crash"
                                                : "started, as version " VIOLA_VERSION);
    ram_adopt_all(&self.inheritance);
    stall_watch_start();
    self.graph.deferred = json_incref(json_object_get(self.inheritance.manifest, "deferred"));
    /* Clients of the last process can go on only with what is open by the time they are adopted. */
    self.graph.startup = json_array_size(json_object_get(self.inheritance.manifest, "connections"))
                             ? STARTUP_DONE
                             : STARTUP_LOCAL;
    self.graph.is_restarting = self.inheritance.manifest;
    mutex_lock(&self.graph.changing);
    graph_open(&self.graph, self.first_config);
    fallback_review();
    self.server.history = resume_begin(&self.graph);
    mutex_unlock(&self.graph.changing);
    if (cluster_hooks)
        cluster_start(self.run_dir, follow_cluster);
    if (cluster_hooks && self.graph.startup == STARTUP_DONE)
        cluster_await_start();
    server_adopt_sessions(&self.server, &self.inheritance);
    handover_free(&self.inheritance);
    server_review_clients(&self.server);
    listeners_admit(&self.server);
    server_thaw(&self.server);
    ram_prune(has_ram);
    linux_prune_keyring(is_node);
    devices_start();
    for (size_t i = 0; i < running_settings()->address_count; i++)
        log_info("listening on %s", running_settings()->addresses[i].text);
    /* Clients must not wait for a person to free a port that only monitoring uses. */
    if (scrape_listen(&running_settings()->metrics_address, true, error) < 0)
        log_error("%s", error->text);
    monitor_start();
    systemd_report_ready();
    self.has_started = true;
    wake_all(&self.changed);
    return 0;
}

void daemon_retry(void)
{
    if (!self.must_stop && graph_retry(&self.graph))
        devices_retry();
}

static void open_deferred(void)
{
    LOCK_TO_END_OF_BLOCK(&self.graph.changing);
    bool has_any = json_array_size(self.graph.deferred);
    list_for_each (struct viola_node, node, &self.graph.nodes)
        has_any |= self.graph.startup == STARTUP_LOCAL && (node->layer->flags & VIOLA_REMOTE);
    if (self.graph.startup == STARTUP_LOCAL)
        self.graph.startup = STARTUP_REMOTE;
    json_decref(self.graph.deferred);
    self.graph.deferred = NULL;
    if (has_any && graph_retry(&self.graph))
        devices_retry();
    self.graph.startup = STARTUP_DONE;
    self.graph.is_restarting = false;
    wake_all(&self.graph.changed);
    linux_release_run_dir_room();
}

static void serve(void)
{
    open_deferred();
    while (!self.must_stop) {
        wait_until(&self.changed,
                   graph_needs_retry(&self.graph) ? viola_now() + RETRY_INTERVAL : FOREVER);
        /* A node that keeps failing must not keep the thread busy. */
        viola_sleep(self.must_stop ? 0 : RETRY_DELAY);
        mutex_lock(&self.graph.changing);
        daemon_retry();
        mutex_unlock(&self.graph.changing);
        cluster_wake();
    }
}

/* Hands sockets and RAM disks to systemd, since a stop may be the first half of a restart. */
static void leave_with_systemd(void)
{
    struct handover handover;
    struct error error;

    handover_create(&handover);
    server_save(&self.server, &handover, false);
    ram_save(&handover);
    if (handover_seal(&handover, &error) < 0) {
        log_error("%s", error.text);
    } else {
        systemd_store(&handover);
        server_disown(&self.server);
    }
    handover_free(&handover);
}

static void run_drain(void *unused)
{
    graph_drain(&self.graph);
}

static uint64_t count_written(void)
{
    uint64_t bytes = 0;

    list_for_each (struct viola_node, node, &self.graph.nodes)
        bytes += node->io.counters.bytes_written;
    return bytes;
}

/* Has layers write out the data that their children lack, while clients go on. Only this host's
 * state-dir knows that a child lacks data, so another host or program would take the child for
 * current. A drain can take long, and systemd is asked for 90 s more as long as it advances. */
static void drain_before_stop(void)
{
    struct viola_group drain = {0};

    viola_spawn(&drain, run_drain, NULL);
    for (uint64_t written = count_written();
         !viola_join(&drain, viola_now() + DRAIN_PROGRESS_INTERVAL); written = count_written())
        if (written != count_written())
            systemd_notify("EXTEND_TIMEOUT_USEC=90000000");
}

static int stop(struct error *error)
{
    bool hands_over = systemd_is_present();

    mutex_lock(&self.graph.changing);
    log_info("stopping");
    fallback_record();
    event_add("daemon", "", "", "stopping");
    scrape_listen(&(struct address){0}, false, error);
    events_finish();
    systemd_notify("STOPPING=1");
    drain_before_stop();
    devices_pause();
    devices_detach_unused();
    devices_end_helpers();

    int err =
        server_freeze(&self.server, STOP_GRACE, viola_now() + STOP_TIMEOUT, hands_over, error);
    if (err)
        return err;
    err = graph_close(&self.graph, error);
    if (cluster_hooks) {
        cluster_leave(!err);
        /* Every write that was acknowledged is durable. */
        err = 0;
    }
    if (err || self.graph.loss_count)
        devices_disown();
    resume_end(err);
    if (!err && hands_over)
        leave_with_systemd();
    server_destroy(&self.server);
    return err;
}

void daemon_run(void *unused)
{
    struct error error;
    int err = start(&error);

    if (!err) {
        serve();
        err = stop(&error);
        linux_drop_keyring(systemd_is_present() ? KEY_GRACE_SECONDS : 0);
    }
    if (err)
        log_error("%s", error.text);
    listeners_prune(&self.server, NULL);
    unlink(control_socket_path(self.run_dir));
    self.exit_code = err ? EXIT_FAILED : EXIT_OK;
}

void daemon_handle_signal(int number)
{
    if (number != SIGHUP) {
        self.must_stop = true;
        cluster_begin_to_stop();
        wake_all(&self.changed);
        return;
    }

    json_auto_t *request = json_pack("{s:s}", "verb", "apply"), *reply = json_object();
    log_info("SIGHUP asks: apply");
    daemon_handle_request(request, reply);
}
