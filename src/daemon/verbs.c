/* verbs.c: what violactl can ask of the daemon. */
#include "base/key_file.h"
#include "base/text.h"
#include "base/units.h"
#include "cluster/cluster.h"
#include "daemon/daemon.h"
#include "export/session.h"
#include "frontend/device/device.h"
#include "graph/core/ownership.h"
#include "graph/fault/health.h"
#include "graph/io/export.h"
#include "graph/plugin/job.h"

#define WAIT_ROUND (250 * VIOLA_MILLISECOND)
#define UNMOUNT_TIMEOUT (60 * VIOLA_SECOND)

const char *request_argument(const json_t *request, size_t index)
{
    return json_string_value(json_array_get(json_object_get(request, "args"), index));
}

static int parse_attach(const json_t *request, json_t *uris, int *index, struct error *error)
{
    for (size_t i = 0; request_argument(request, i); i++) {
        const char *word = request_argument(request, i);

        if (key_file_check_uri(word, json_member_interned(request, "directory"), error) < 0)
            return -EINVAL;
        if (text_after(word, "nbd") && strstr(word, "://"))
            json_array_append_new(uris, json_string(word));
        else if (i && !request_argument(request, i + 1) && !strstr(word, "://"))
            return parse_device(word, index, error);
        else
            return FAIL(error, EINVAL,
                        "a URI is nbd://HOST/EXPORT or nbd+unix:///EXPORT?socket=PATH, with nbds "
                        "for TLS");
    }
    return json_array_size(uris) ? 0
                                 : FAIL(error, EINVAL, "usage: violactl attach URI... [DEVICE]");
}

static int run_attach(const json_t *request, json_t *reply, struct error *error)
{
    json_auto_t *uris = json_array();
    int index = ANY_DEVICE;
    int err = parse_attach(request, uris, &index, error) < 0 ? EXIT_USAGE : 0;

    if (!err)
        err = devices_attach(uris, json_member_interned(request, "directory"), &index, error);
    if (!err)
        json_object_set_new(reply, "result",
                            json_pack("{s:o}", "device", json_sprintf("/dev/nbd%d", index)));
    return err;
}

static int run_unfence(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);
    const struct export *export = name && *name ? graph_offer_export(&self.graph, name) : NULL;

    if (!export)
        return FAIL(error, ENOENT, "there is no export named '%.80s'", name ? name : "");
    return fence_forget_epoch(name, error);
}

static int run_release_writer(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);
    int err = holds_release(&self.server, name ? name : "", error);

    if (!err)
        reply_print(reply, error->text);
    return err;
}

static int run_handover(const json_t *request, json_t *reply, struct error *error)
{
    if (!cluster_hooks)
        return FAIL(error, EINVAL, "this daemon is in no cluster");

    const struct viola_node *node = request_owner(request_argument(request, 0), error);
    const char *target = request_argument(request, 1);
    return node ? cluster_hand_over(node->spec, target ? target : "", error) : -ENOENT;
}

static int run_config(const json_t *request, json_t *reply, struct error *error)
{
    json_object_set_new(reply, "result",
                        json_pack("{s:o}", "sources",
                                  document_save_part(&self.graph.checked->config.document, false)));
    return 0;
}

static int run_detach(const json_t *request, json_t *reply, struct error *error)
{
    const char *name = request_argument(request, 0);

    return devices_detach(name ? name : "", json_member_is_true(request, "force"), error);
}

/* This polls, since the kernel has no event for the last close of a device. */
static int run_wait_unused(const json_t *request, json_t *reply, struct error *error)
{
    const char *given = request_argument(request, 0);
    uint64_t timeout = UNMOUNT_TIMEOUT, start = viola_now();

    if (given && parse_duration(given, &timeout, error) < 0)
        return -EINVAL;
    while (devices_are_in_use()) {
        if (viola_now() - start >= timeout)
            return FAIL(error, EBUSY, "a device is still in use after %s", given ? given : "60 s");
        viola_sleep(100 * VIOLA_MILLISECOND);
    }
    return 0;
}

/* A node that a change has closed may start jobs when it opens again. */
static bool is_busy(struct viola_node *node, bool *has_hastened)
{
    /* Only once, since new writes would keep the chore going for ever. */
    *has_hastened = *has_hastened || jobs_hasten(node);
    return node_has_jobs(node) || (!node_is_open(node) && self.graph.changing.is_locked);
}

/* Answers after a moment even if jobs still run, so that the caller can show their progress. */
static int run_wait(const json_t *request, json_t *reply, struct error *error)
{
    uint64_t deadline = viola_now() + WAIT_ROUND;
    struct viola_node *node;
    bool has_hastened = false;

    while ((node = request_owner(request_argument(request, 0), error)) &&
           is_busy(node, &has_hastened) &&
           wait_until(node_has_jobs(node) ? &node->job.changed : &self.graph.changing.unlocked,
                      deadline))
        continue;
    if (!node)
        return -ENOENT;

    bool goes_on = is_busy(node, &has_hastened);
    json_object_set_new(reply, "result",
                        json_pack("{s:o, s:b}", "jobs", jobs_describe(node), "ended", !goes_on));

    const char *failure = !node_is_open(node) ? node->reason.text
                          : node->job.failure ? node->job.failure
                                              : node_refusal(node, &(bool){false});
    return !goes_on && failure ? FAIL(error, EIO, "%s: %s", node->name, failure) : 0;
}

static const struct {
    const char *name;
    request_handler *run;
} verbs[] = {
    {"wait", run_wait},
    {"accept", run_accept},
    {"unlock", run_unlock},
    {"status", run_status},
    {"apply", run_apply},
    {"init", run_apply},
    {"restart", run_restart},
    {"attach", run_attach},
    {"detach", run_detach},
    {"wait-unused", run_wait_unused},
    {"unfence", run_unfence},
    {"handover", run_handover},
    {"config", run_config},
    {"health", run_health},
    {"events", run_events},
    {"measure", run_measure},
    {"access", run_access},
    {"progress", run_progress},
    {"release-writer", run_release_writer},
};

/* `apply` and `restart` tell more themselves. */
static void record(const json_t *request, const json_t *reply, request_handler *run)
{
    const char *name = request_argument(request, 0);
    struct error text;

    if (request_only_looks(request) || run == run_apply || json_object_get(reply, "asks") ||
        json_array_size(json_object_get(json_object_get(reply, "result"), "rows")))
        return;
    describe_request(request, &text);
    event_add("change", name && run != run_attach ? name : "", "", text.text);
}

void daemon_handle_request(const json_t *request, json_t *reply)
{
    const char *verb = json_member_text(request, "verb");
    request_handler *run = run_layer_verb;
    struct error error;

    while (!self.has_started)
        wait_on(&self.changed);
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        run = strcmp(verb, verbs[i].name) == 0 ? verbs[i].run : run;

    int err = run(request, reply, &error);
    if (err)
        reply_fail(reply, err == EXIT_USAGE ? EXIT_USAGE : EXIT_FAILED, &error);
    else
        record(request, reply, run);
}
