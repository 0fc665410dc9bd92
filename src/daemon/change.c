/* change.c: `apply` and `init`: the config file, the graph, the listeners and the devices. */

#include "cluster/cluster.h"
#include "daemon/daemon.h"
#include "export/credentials.h"
#include "export/listener.h"
#include "frontend/device/device.h"
#include "graph/change/graph_life.h"
#include "graph/change/plan.h"
#include "graph/check/checked_config.h"
#include "graph/check/edit.h"
#include "graph/core/ownership.h"
#include "store/hooks.h"

struct loading {
    const char *callers_path;
    struct checked_config *checked;
    struct credentials *credentials;
};

static int load(void *context, struct error *error)
{
    struct loading *loading = context;

    if (loading->callers_path &&
        backing_of(loading->callers_path).medium != backing_of(self.config_path).medium)
        return FAIL(error, EINVAL, "the daemon runs on %s, not on %s", self.config_path,
                    loading->callers_path);

    int err = checked_config_load(self.config_path, &loading->checked, error);
    if (!err)
        err = credentials_load(&loading->checked->config, &loading->credentials, error);
    return err ? err
               : credentials_check_dates(loading->credentials, &loading->checked->config, error);
}

/* The change in progress, as it is published to a cluster. */
static struct publication publication;

struct joining {
    const struct document *own;
    const json_t *shared;
    struct checked_config **checked;
};

static int join(void *context, struct error *error)
{
    const struct joining *joining = context;

    return checked_config_join(joining->own, json_object_get(joining->shared, "sources"),
                               joining->checked, error);
}

static int join_shared(const struct checked_config *own, const json_t *shared,
                       struct checked_config **checked, struct error *error)
{
    return offload_call(join, &(struct joining){&own->config.document, shared, checked}, error);
}

static int check_settings(const struct config *config, struct error *error)
{
    const struct settings *now = running_settings(), *next = &config->settings;
    const struct cluster_settings *cluster = &self.graph.checked->config.cluster;

    if (!cluster->name != !config->cluster.name)
        return FAIL(error, EINVAL, "a daemon joins or leaves a cluster only while it is stopped");
    if (cluster->name != config->cluster.name || cluster->host != config->cluster.host ||
        cluster->etcd != config->cluster.etcd || cluster->lease != config->cluster.lease ||
        cluster->tls_dir != config->cluster.tls_dir)
        return FAIL(error, EINVAL, "a change of [cluster] takes 'violactl restart'");
    if (next->run_dir != now->run_dir || next->state_dir != now->state_dir)
        return FAIL(error, EINVAL, "run-dir and state-dir change only while the daemon is stopped");
    if (next->memory != now->memory)
        return FAIL(error, EINVAL, "a change of 'memory' takes 'violactl restart'");
    return 0;
}

int check_export_unused(const struct export *export, struct error *error)
{
    int err = devices_check_unused(export, error);
    size_t clients = server_count_clients(&self.server, export);

    if (clients)
        return FAIL(error, EBUSY, "it has %zu client%s", clients, clients == 1 ? "" : "s");
    return err;
}

static bool loses_device(const struct export *export, const struct export_config *next)
{
    return export->config->device &&
           (!next->device ||
            (next->device_index != ANY_DEVICE && next->device_index != devices_index_of(export)));
}

/* Exports are marked for retirement first, so that no client can arrive after the check. */
static int check_clients(const struct plan *plan, struct error *error)
{
    int err = 0;

    list_for_each (struct export, export, &self.graph.exports)
        export->is_retiring = plan_harm_to(plan, export);
    list_for_each (struct export, export, &self.graph.exports) {
        const char *harm = plan_harm_to(plan, export);

        if (harm)
            err = check_export_unused(export, error);
        else if (loses_device(export, plan_find_export(plan, export->config->name)))
            err = devices_check_unused(export, error);
        if (err)
            return FAIL(error, -err, "export '%s' %s, but %s; --force goes ahead anyway",
                        export->name, harm ? harm : "would lose its device", error->text);
    }
    return 0;
}

static size_t print_addresses(const char *action, const struct settings *in,
                              const struct settings *not_in)
{
    size_t count = 0;

    for (size_t i = 0; i < in->address_count; i++) {
        bool is_shared = false;

        for (size_t j = 0; j < not_in->address_count; j++)
            is_shared |= in->addresses[i].text == not_in->addresses[j].text;
        if (!is_shared)
            graph_print(&self.graph, "%s listener %s", action, in->addresses[i].text);
        count += !is_shared;
    }
    return count;
}

static size_t print_access_changes(const struct plan *plan)
{
    const struct settings *now = running_settings(), *next = &plan->checked->config.settings;
    size_t count = now->tls != next->tls || now->tls_dir != next->tls_dir ||
                   now->tls_psk != next->tls_psk || now->tls_verify_peer != next->tls_verify_peer;

    if (count)
        graph_print(&self.graph, "change the TLS settings");
    else if (tls_is_offered(next->tls))
        graph_print(&self.graph, "reload the TLS credentials");
    list_for_each (struct export, export, &self.graph.exports) {
        const struct export_config *config = plan_find_export(plan, export->config->name);

        if (config && !export->is_from_wildcard &&
            !rules_are_equal(&config->rules, &export->config->rules)) {
            graph_print(&self.graph, "change who may use export %s", export->name);
            count++;
        }
    }
    return count;
}

/* An old listener can block a new one, as one on 127.0.0.1 blocks one on all addresses. */
static int open_listeners(const struct settings *settings, struct error *error)
{
    int err = listeners_open(&self.server, settings, false, error);

    if (err != -EADDRINUSE)
        return err;
    listeners_prune(&self.server, settings);
    return listeners_open(&self.server, settings, false, error);
}

static size_t print_monitoring_changes(const struct settings *next)
{
    const struct settings *now = running_settings();
    bool differs = now->metrics_address.text != next->metrics_address.text ||
                   now->on_event != next->on_event || now->statistics != next->statistics;

    if (differs)
        graph_print(&self.graph, "change the settings for monitoring");
    return differs;
}

static bool is_init(const json_t *request)
{
    return strcmp(json_member_text(request, "verb"), "init") == 0;
}

/* `init --force` only forces the formatting of the nodes that it names. */
static bool harms_clients(const json_t *request)
{
    return json_member_is_true(request, "force") && !is_init(request);
}

static int commit(const struct checked_config *checked, struct error *error)
{
    int err = publication_commit(&publication, error);

    return err ? err : resume_record(checked, error);
}

static int carry_out(struct plan *plan, struct checked_config *checked,
                     struct credentials *credentials, const json_t *request, struct error *error)
{
    struct apply_options options = {is_init(request), commit, .is_forced = harms_clients(request)};
    struct error listener_error;
    int err = open_listeners(&checked->config.settings, error);

    /* A metrics address that has not changed is retried below, and cannot refuse the config. */
    if (!err &&
        checked->config.settings.metrics_address.text != running_settings()->metrics_address.text)
        err = scrape_listen(&checked->config.settings.metrics_address, false, error);
    self.graph.forced = json_object_get(request, "args");
    if (!err && cluster_hooks)
        err = cluster_claim(checked, publication.revision, publication.next || is_init(request),
                            error);
    if (!err)
        err = graph_apply(plan, checked, &options, error);
    if (!err && cluster_hooks)
        cluster_set_applied(publication.revision);
    self.graph.forced = NULL;
    if (!err) {
        server_set_tls(&self.server, running_settings()->tls, credentials_hold(credentials));
        server_review_clients(&self.server);
    }
    listeners_prune(&self.server, running_settings());
    if (scrape_listen(&running_settings()->metrics_address, false, &listener_error) < 0)
        graph_print(&self.graph, "warning: %s", listener_error.text);
    if (err && listeners_open(&self.server, running_settings(), false, &listener_error) < 0)
        log_error("%s", listener_error.text);
    if (!self.has_started)
        return err;
    listeners_admit(&self.server);
    if (!err)
        devices_follow_config(harms_clients(request));
    return err;
}

static int move_to(struct checked_config *checked, struct credentials *credentials,
                   const json_t *request, struct error *error)
{
    const struct settings *settings = &checked->config.settings;
    struct plan plan;

    plan_create(&plan, &self.graph, checked);
    size_t changes = plan_describe(&plan);
    changes += print_addresses("remove", running_settings(), settings);
    changes += print_addresses("add", settings, running_settings());
    changes += print_access_changes(&plan) + print_monitoring_changes(settings);
    if (publication.next)
        graph_print(&self.graph, "publish the config to the cluster");
    else if (!changes)
        graph_print(&self.graph, "the config is unchanged");

    int err = harms_clients(request) ? 0 : check_clients(&plan, error);
    if (!err && !json_member_is_true(request, "dry-run"))
        err = carry_out(&plan, checked, credentials, request, error);
    list_for_each (struct export, export, &self.graph.exports)
        export->is_retiring = false;
    wake_all(&self.graph.changed);
    plan_free(&plan);
    return err;
}

static void print_and_log(void *reply, const char *line)
{
    reply_print(reply, line);
    log_info("%s", line);
}

static void keep_quiet(void *unused, const char *line)
{
}

int follow_cluster(const json_t *shared, uint64_t revision, struct error *error)
{
    static uint64_t last_tried;
    json_auto_t *request =
        json_pack("{s:s, s:b}", "verb", "apply", "force", json_member_is_true(shared, "force"));
    struct checked_config *checked;
    int err = join_shared(self.graph.checked, shared, &checked, error);

    self.graph.print = revision == last_tried ? keep_quiet : NULL;
    last_tried = publication.revision = revision;
    if (!err)
        err = move_to(checked, self.server.credentials, request, error);
    if (!err)
        graph_event(&self.graph, "change", "", "", "took over the cluster's config %ju",
                    (uintmax_t)revision);
    if (checked != self.graph.checked)
        checked_config_free(checked);
    self.graph.print = NULL;
    wake_all(&self.changed);
    return err;
}

/* Unless the file changes the cluster's shared config, only its local sections count. */
static int consult_cluster(struct checked_config **checked, const json_t *request,
                           struct error *error)
{
    struct checked_config *file = *checked;
    int err =
        publication_prepare(&publication, &file->config.document, harms_clients(request), error);

    if (err || publication.next || !publication.current)
        return err;
    err = join_shared(file, publication.current, checked, error);
    checked_config_free(file);
    return err;
}

struct judging {
    const struct checked_config *checked;
    const json_t *forced;
    struct last_good running;
};

static int judge(void *context, struct error *error)
{
    const struct judging *judging = context;

    return edit_check(judging->checked, &judging->running, judging->forced, error);
}

/* The reply tells violactl what a forced `init` would destroy. */
static int check_edit(const struct checked_config *checked, const json_t *request, json_t *reply,
                      struct error *error)
{
    const json_t *forced = json_object_get(request, "args");
    int err = force_check_unused(&self.graph, checked, forced, error);

    if (!err && publication.next && publication.current)
        err = edit_check_owned(&self.graph, checked, error);
    if (err)
        return err;

    struct judging judging = {
        checked, forced, {self.graph.checked, graph_list_opened(&self.graph), true}};
    err = offload_call(judge, &judging, error);
    json_decref(judging.running.opened);
    if (json_array_size(forced))
        json_object_set_new(reply, "destroys", force_list_losses(&self.graph, checked, forced));
    return err;
}

static void record(const json_t *request, const json_t *reply)
{
    struct error text = format_line("%s", json_member_text(request, "verb"));

    json_for_each (note, json_object_get(reply, "notes"))
        error_format(&text, "%s%s %s", text.text, note_index ? ";" : ":", json_string_value(note));
    event_add("change", "", "", text.text);
}

/* The caller holds `changing`. */
static int load_and_apply(const json_t *request, json_t *reply, struct error *error)
{
    struct loading loading = {json_member_interned(request, "config")};
    int err = offload_call(load, &loading, error) < 0 ? EXIT_USAGE : 0;

    if (!err)
        err = check_settings(&loading.checked->config, error);
    if (!err && cluster_hooks)
        err = consult_cluster(&loading.checked, request, error);
    if (!err)
        graph_keep_disks_in_place(&self.graph, loading.checked);
    if (!err)
        err = check_edit(loading.checked, request, reply, error);
    if (!err)
        err = move_to(loading.checked, loading.credentials, request, error);
    if (loading.checked != self.graph.checked)
        checked_config_free(loading.checked);
    credentials_put(loading.credentials);
    return err;
}

int run_apply(const json_t *request, json_t *reply, struct error *error)
{
    bool is_dry_run = json_member_is_true(request, "dry-run");

    mutex_lock(&self.graph.changing);
    self.graph.print = is_dry_run ? reply_print : print_and_log;
    self.graph.print_context = reply;

    int err = load_and_apply(request, reply, error);
    if (err && !is_dry_run)
        log_error("the config was not applied: %s", error->text);
    if (!err && !is_dry_run) {
        record(request, reply);
        fallback_end();
        fallback_record();
    }

    struct publication done = publication;
    publication = (struct publication){0};
    self.graph.print = NULL;
    mutex_unlock(&self.graph.changing);
    wake_all(&self.changed);
    if (!err && !is_dry_run)
        err = publication_await(&done, error);
    publication_free(&done);
    return err;
}
