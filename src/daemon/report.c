/* report.c: the verbs that only report, and change nothing. */
#include <unistd.h>

#include "cluster/cluster.h"
#include "control/describe.h"
#include "daemon/daemon.h"
#include "frontend/device/device.h"
#include "graph/core/ownership.h"
#include "graph/fault/advice.h"
#include "graph/plugin/job.h"

/* A wildcard has the clients of all its volumes. */
static size_t count_clients(const char *name)
{
    size_t count = 0;

    list_for_each (struct export, export, &self.graph.exports)
        if (export->clients &&
            (strcmp(export->name, name) == 0 || strcmp(export->config->name, name) == 0))
            count += server_count_clients(&self.server, export);
    return count;
}

/* A device counts as one client, however many connections it has. */
static void add_devices(json_t *status)
{
    json_t *devices = devices_describe();

    json_for_each (entry, json_object_get(status, "exports")) {
        const json_t *name = json_object_get(entry, "name");
        size_t clients = count_clients(json_string_value(name));

        json_for_each (device, devices) {
            if (!json_equal(json_object_get(device, "export"), name))
                continue;
            clients += !json_object_get(device, "reason");
            json_object_set(entry, "device", json_object_get(device, "device"));
            if (!json_object_get(entry, "reason"))
                json_object_set(entry, "reason", json_object_get(device, "reason"));
        }
        json_object_set_new(entry, "clients", json_bits(clients));
    }
    json_object_set_new(status, "devices", devices);
}

static void add_problem(json_t *problems, const json_t *item, const char *name, const char *reason,
                        enum severity severity, const char *risk, const char *fix)
{
    json_array_append_new(problems,
                          json_pack("{s:s, s:s, s:i, s:s, s:s, s:s}", "name", name, "state",
                                    json_member_text(item, "state"), "severity", severity, "reason",
                                    reason, "risk", risk, "fix", fix));
}

static void add_device_problems(json_t *problems, const json_t *devices)
{
    json_for_each (device, devices) {
        const char *name = json_member_text(device, "export");
        const struct export *export = name ? graph_find_export(&self.graph, name) : NULL;
        struct error fix = {"put the cause right, then run: violactl apply"};

        if (!name)
            error_format(&fix, "bring its server back; or give it up: violactl detach --force %s",
                         json_member_text(device, "device"));
        if (json_member_text(device, "reason") && (!export || export_is_serving(export)))
            add_problem(problems, device, name ? name : json_member_text(device, "uri"),
                        json_member_text(device, "reason"), SEVERITY_DOWN,
                        "its device does not serve, and a file system on it waits", fix.text);
    }
}

static void add_cluster_problems(json_t *problems, const json_t *cluster)
{
    if (!cluster)
        return;

    bool is_cut_off = strcmp(json_member_text(cluster, "state"), "ok") != 0;
    if (is_cut_off || json_member_text(cluster, "reason"))
        add_problem(problems, cluster, json_member_text(cluster, "name"),
                    json_member_text(cluster, "reason") ? json_member_text(cluster, "reason")
                                                        : "this host has no lease",
                    SEVERITY_DEGRADED, "this host can neither take over nor follow the config",
                    "see whether etcd answers: etcdctl endpoint health");
    json_for_each (hierarchy, json_object_get(cluster, "hierarchies"))
        if (!json_member_text(hierarchy, "owner"))
            add_problem(problems, cluster, json_member_text(hierarchy, "name"), "no host owns it",
                        SEVERITY_DOWN, "no host serves its exports",
                        "see on each host why it does not open: violactl status");
}

/* A layer's `warning` field, on the node or on one of its volumes. */
static void add_warnings(json_t *problems, const json_t *nodes)
{
    json_for_each (node, nodes) {
        const char *name = json_member_text(node, "name");

        if (json_member_text(node, "warning") && !json_object_get(node, "fix"))
            add_problem(
                problems, node, name, json_member_text(node, "warning"), SEVERITY_DEGRADED,
                "it serves, but work in its background, such as a copy, falls behind",
                format_line("put the cause right, then look again: violactl status %s", name).text);
    }
}

static json_t *describe_all(const struct viola_node *only)
{
    json_t *result = describe_graph(&self.graph, only);
    json_t *problems = json_object_get(result, "problems");
    uint64_t health = SEVERITY_NONE;

    add_devices(result);
    if (cluster_hooks)
        cluster_describe(result);
    add_warnings(problems, json_object_get(result, "nodes"));
    if (!only) {
        fallback_describe(problems);
        add_device_problems(problems, json_object_get(result, "devices"));
        add_cluster_problems(problems, json_object_get(result, "cluster"));
    }
    json_for_each (problem, problems)
        health = max_u64(health, json_member_bits(problem, "severity"));
    json_object_set_new(result, "health", json_bits(health));
    return result;
}

int run_status(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);
    const struct viola_node *only = name ? request_node(name, error) : NULL;

    if (name && !only)
        return -ENOENT;

    json_t *result = describe_all(only);
    holds_describe(&self.graph, json_object_get(result, "exports"));
    json_object_set_new(result, "daemon",
                        json_pack("{s:i, s:s, s:s, s:o}", "pid", getpid(), "version", VIOLA_VERSION,
                                  "io", linux_io_method(), "config", json_text(self.config_path)));
    json_object_set_new(reply, "result", result);
    return 0;
}

json_t *daemon_describe_health(void)
{
    json_auto_t *all = describe_all(NULL);

    return json_pack("{s:O, s:O}", "health", json_object_get(all, "health"), "problems",
                     json_object_get(all, "problems"));
}

/* A node that `apply` has closed for a moment is no cause for an alarm. */
int run_health(const json_t *request, json_t *reply, struct error *error)
{
    uint64_t deadline = viola_now() + VIOLA_SECOND;

    while (self.graph.changing.is_locked && wait_until(&self.graph.changing.unlocked, deadline))
        continue;
    json_object_set_new(reply, "result", daemon_describe_health());
    return 0;
}

int run_measure(const json_t *request, json_t *reply, struct error *error)
{
    json_object_set_new(reply, "result", measure_graph(&self.graph));
    return 0;
}

/* Lists the running verbs of the named node, or of all nodes if none is named. */
int run_progress(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);
    json_t *jobs = json_array();

    list_for_each (struct viola_node, node, &self.graph.nodes)
        if (!name || strcmp(name, node->name) == 0 || viola_volume_name(node, name))
            list_for_each (struct viola_job, job, &node->job.list)
                if (job->verb && job->total)
                    json_array_append_new(jobs, job_describe(job));
    json_object_set_new(reply, "result", json_pack("{s:o}", "jobs", jobs));
    return 0;
}
