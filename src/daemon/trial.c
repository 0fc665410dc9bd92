/* trial.c: checks the demands that restart.c lists, and serves nobody. */

#include "cluster/cluster.h"
#include "daemon/daemon.h"
#include "export/credentials.h"
#include "export/listener.h"
#include "graph/change/graph_life.h"
#include "graph/check/checked_config.h"
#include "graph/io/export.h"
#include "graph/volume/volume.h"

/* Whether the running daemon listens on this address. It will hand the socket over or close it. */
static bool is_held(const struct address *address)
{
    json_for_each (held, json_object_get(self.inheritance.manifest, "addresses"))
        if (json_member_interned(held, "address") == address->text ||
            (address->port && json_member_interned(held, "port") == address->port))
            return true;
    return false;
}

static int try_listeners(const struct settings *settings, struct error *error)
{
    int err = 0;

    server_create(&self.server, &self.graph, settings->memory);
    for (size_t i = 0; !err && i < settings->address_count; i++) {
        struct settings one = {.addresses = &settings->addresses[i], .address_count = 1};

        if (!is_held(one.addresses))
            err = listeners_open(&self.server, &one, false, error);
    }
    listeners_prune(&self.server, NULL);
    return err;
}

/* Closing the last descriptor of a deleted image would destroy it. */
static int check_paths(const struct checked_config *checked, struct error *error)
{
    json_for_each (node, json_object_get(self.inheritance.manifest, "nodes")) {
        const char *path = json_member_interned(node, "path");

        for (size_t i = 0; path && i < checked->config.node_count; i++)
            if (checked->nodes[i].backing_path == path &&
                checked->nodes[i].backing.medium != json_member_bits(node, "medium"))
                return FAIL(error, ESTALE, "%s is no longer the file that '%s' has open", path,
                            json_member_text(node, "name"));
    }
    return 0;
}

static int check_graph(struct error *error)
{
    const json_t *demands = self.inheritance.manifest;

    json_for_each (item, json_object_get(demands, "nodes")) {
        const struct viola_node *node =
            graph_find_node(&self.graph, json_member_text(item, "name"));

        /* Removing a key file is meant to lock its volume. The exports below guard clients. */
        if (node && !node_is_open(node) && !node_awaits_size(node) &&
            node_condition(node) != NODE_LOCKED)
            return FAIL(error, EIO, "%s: %s", node->name, node->reason.text);
    }
    json_for_each (item, json_object_get(demands, "exports"))
        if (!export_find_view(&self.graph, item, error))
            return FAIL(error, EBUSY, "%s, and is in use; --force goes ahead anyway", error->text);
    return 0;
}

static int try_graph(struct error *error)
{
    ram_adopt_all(&self.inheritance);
    linux_keep_run_dir_room();
    self.graph.is_on_trial = true;
    self.graph.deferred = json_object_get(self.inheritance.manifest, "deferred");
    graph_open(&self.graph, self.first_config);

    int err = check_graph(error);
    if (!err)
        err = lockout_check(self.inheritance.manifest, self.first_config, &self.graph, error);

    int close_err = graph_close(&self.graph, err ? &(struct error){""} : error);
    return err ? err : close_err;
}

/* Checks the config against the cluster, if any, and the connected clients. A refusal here costs
 * the clients no pause. */
static int check_config(struct error *error)
{
    const json_t *shared = json_object_get(self.inheritance.manifest, "shared");
    const struct config *config = &self.first_config->config;
    struct checked_config *joined = NULL;

    if (!shared != !config->cluster.name)
        return FAIL(error, EINVAL, "a daemon joins or leaves a cluster only while it is stopped");
    if (!shared)
        return lockout_check(self.inheritance.manifest, self.first_config, NULL, error);

    int err = checked_config_join(&config->document, shared, &joined, error);
    if (!err)
        err = lockout_check(self.inheritance.manifest, joined, NULL, error);
    checked_config_free(joined);
    return err ? err : cluster_prepare(&config->cluster, &self.graph, error);
}

static int try_all(struct error *error)
{
    const json_t *demands = self.inheritance.manifest;
    const struct settings *settings = &self.first_config->config.settings;

    if (json_member_interned(demands, "run-dir") != settings->run_dir ||
        json_member_interned(demands, "state-dir") != settings->state_dir)
        return FAIL(error, EINVAL, "run-dir and state-dir change only while the daemon is stopped");
    if (json_member_is_true(demands, "opens-disks"))
        return try_graph(error);

    int err = check_config(error);
    if (!err)
        err = check_paths(self.first_config, error);
    return err ? err : try_listeners(settings, error);
}

static void run(void *error)
{
    self.exit_code = try_all(error) ? EXIT_FAILED : EXIT_OK;
}

int trial_run(void)
{
    struct error error;

    if (!self.inheritance.manifest) {
        log_info("--trial is for a running violad; use 'violactl restart'");
        return EXIT_USAGE;
    }
    if (checked_config_load(self.config_path, &self.first_config, &error) < 0 ||
        fallback_check(self.first_config, &error) < 0 ||
        credentials_load(&self.first_config->config, &self.first_credentials, &error) < 0) {
        log_info("%s", error.text);
        return EXIT_USAGE;
    }
    const struct settings *settings = &self.first_config->config.settings;
    linux_use_keyring(settings->run_dir, false);
    linux_runtime_create(settings->memory, settings->run_dir, settings->state_dir);
    runtime_run(run, &error);
    log_info("%s", self.exit_code ? error.text : TRIAL_PASSED);
    return (int)self.exit_code;
}
