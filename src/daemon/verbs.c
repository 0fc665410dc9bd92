/* verbs.c: what violactl can ask of the daemon. */
#include <sodium.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "cluster/cluster.h"
#include "control/caller.h"
#include "daemon/daemon.h"
#include "daemon/events.h"
#include "device/device.h"
#include "graph/job.h"
#include "graph/lien.h"
#include "graph/stateful.h"
#include "graph/tenure.h"
#include "graph/volume.h"

#define MOST_ARGUMENTS 64
#define WAIT_ROUND (250 * VIOLA_MILLISECOND)
#define UNMOUNT_TIMEOUT (60 * VIOLA_SECOND)

const char *request_argument(const json_t *request, size_t index)
{
    return json_string_value(json_array_get(json_object_get(request, "args"), index));
}

struct viola_node *find_node(const char *name, json_t *reply)
{
    struct viola_node *node = name ? graph_find_node(&self.graph, name) : NULL;
    const struct export *export = name && *name ? graph_find_export(&self.graph, name) : NULL;
    struct suggestion suggestion = {.typo = name ? name : ""};
    struct error error;

    if (node || export)
        return node ? node : export->edge.node;
    if (name && (node = graph_find_volume(&self.graph, name)))
        return node;
    list_for_each (struct viola_node, other, &self.graph.nodes)
        suggestion_offer(&suggestion, other->name);
    error_format(&error, "there is no node named '%.80s'%s", suggestion.typo, suggestion.hint);
    reply_fail(reply, EXIT_FAILED, &error);
    return NULL;
}

/* For `tank/db`, whether or not that exists, it is `tank`. */
static struct viola_node *find_owner(const char *name, json_t *reply)
{
    char *first = must_format("%.*s", name ? (int)strcspn(name, "/") : 0, name ? name : "");
    struct viola_node *node = find_node(first, reply);

    free(first);
    return node && node->spec->config->is_link ? node->children[0].node : node;
}

static int parse_attach(const json_t *request, json_t *uris, int *index, struct error *error)
{
    for (size_t i = 0; request_argument(request, i); i++) {
        const char *word = request_argument(request, i);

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

static void run_attach(const json_t *request, json_t *reply)
{
    json_t *uris = json_array();
    struct error error;
    int index = ANY_DEVICE;

    if (parse_attach(request, uris, &index, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    else if (devices_attach(uris, json_member_interned(request, "directory"), &index, &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
    else
        json_object_set_new(reply, "result",
                            json_pack("{s:o}", "device", json_sprintf("/dev/nbd%d", index)));
    json_decref(uris);
}

static void run_unfence(const json_t *request, json_t *reply)
{
    const char *name = request_argument(request, 0);
    const struct export *export = name && *name ? graph_offer_export(&self.graph, name) : NULL;
    struct error error;

    if (!export)
        error_format(&error, "there is no export named '%.80s'", name ? name : "");
    if (!export || server_unfence(&self.server, export->name, &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
}

static void run_handover(const json_t *request, json_t *reply)
{
    const struct viola_node *node = warden ? find_owner(request_argument(request, 0), reply) : NULL;
    const char *target = request_argument(request, 1);
    struct error error = {"this daemon is in no cluster"};

    if (!warden || (node && cluster_hand_over(node->spec, target ? target : "", &error) < 0))
        reply_fail(reply, EXIT_FAILED, &error);
}

static void run_config(const json_t *request, json_t *reply)
{
    json_object_set_new(
        reply, "result",
        json_pack("{s:o}", "sources",
                  document_save_part(&self.graph.blueprint->config.document, false)));
}

static void run_detach(const json_t *request, json_t *reply)
{
    const char *name = request_argument(request, 0);
    struct error error;

    if (devices_detach(name ? name : "", json_member_is_true(request, "force"), &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
}

static void run_wait_unused(const json_t *request, json_t *reply)
{
    for (uint64_t deadline = viola_now() + UNMOUNT_TIMEOUT; devices_are_in_use();) {
        if (viola_now() >= deadline) {
            reply_fail(reply, EXIT_FAILED, &(struct error){"a device is still in use after 60 s"});
            return;
        }
        viola_sleep(100 * VIOLA_MILLISECOND);
    }
}

/* Answers after a moment even if jobs still run, so that the caller can show their progress. */
static void run_wait(const json_t *request, json_t *reply)
{
    uint64_t deadline = viola_now() + WAIT_ROUND;
    const struct viola_node *node;
    struct error error;

    while ((node = find_owner(request_argument(request, 0), reply)) && viola_now() < deadline &&
           (node_has_jobs(node) || (!node_is_open(node) && self.graph.changing.is_locked)))
        viola_sleep(5 * VIOLA_MILLISECOND);
    if (!node)
        return;

    bool goes_on = node_has_jobs(node) || (!node_is_open(node) && self.graph.changing.is_locked);
    json_object_set_new(reply, "result",
                        json_pack("{s:o, s:b}", "jobs", jobs_describe(node), "ended", !goes_on));

    const char *failure = !node_is_open(node) ? node->reason.text
                          : node->job_failure ? node->job_failure
                                              : node_refusal(node, &(bool){false});
    if (!goes_on && failure) {
        error_format(&error, "%s: %s", node->name, failure);
        reply_fail(reply, EXIT_FAILED, &error);
    }
}

/* NULL if the request has none. */
static struct viola_secret *secret_in(const json_t *request)
{
    const char *hex = json_member_text(request, "secret");
    struct viola_secret *secret = hex ? viola_secret_new(strlen(hex) / 2) : NULL;

    if (secret && sodium_hex2bin(secret->bytes, secret->length, hex, strlen(hex), NULL,
                                 &secret->length, NULL) < 0)
        secret->length = 0;
    if (secret && secret->length)
        return secret;
    viola_secret_free(secret);
    return NULL;
}

static void try_to_open(struct viola_node *node, json_t *reply)
{
    struct error error;

    graph_retry(&self.graph);
    devices_retry();
    error_format(&error, "%s: %s", node->name, node->reason.text);
    if (!node_is_open(node))
        reply_fail(reply, EXIT_FAILED, &error);
}

static void run_accept(const json_t *request, json_t *reply)
{
    mutex_lock(&self.graph.changing);
    struct viola_node *node = find_node(request_argument(request, 0), reply);
    const char *member = request_argument(request, 1);
    struct error error;

    if (node && node_is_open(node) && member && node->store) {
        if (store_accept(node, member) < 0) {
            error_format(&error, "%s: %s", node->name, node->reason.text);
            reply_fail(reply, EXIT_FAILED, &error);
        }
    } else if (node && node_is_open(node)) {
        int count = liens_release(node, &error);

        if (count < 0)
            reply_fail(reply, EXIT_FAILED, &error);
        else
            reply_note(reply, count ? "a config may now use it as it is"
                                    : "it is open, so there is nothing to accept");
    } else if (node) {
        node->is_accepted = true;
        node->accepted_member = member;
        try_to_open(node, reply);
        node->is_accepted = false;
        node->accepted_member = NULL;
    }
    mutex_unlock(&self.graph.changing);
}

/* The node itself, or the one beneath it that it waits for. */
static struct viola_node *lowest_locked(struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node->children[i].node->condition == NODE_LOCKED)
            return lowest_locked(node->children[i].node);
    return node;
}

static void run_unlock(const json_t *request, json_t *reply)
{
    struct viola_secret *secret = secret_in(request);

    mutex_lock(&self.graph.changing);
    struct viola_node *node = find_node(request_argument(request, 0), reply);
    if (node && node_is_open(node)) {
        reply_note(reply, "it is not locked");
    } else if (node && !secret && node->condition == NODE_LOCKED) {
        json_object_set_new(reply, "asks", json_string("passphrase"));
    } else if (node) {
        node = lowest_locked(node);
        node->offered_secret = secret;
        try_to_open(node, reply);
        node->offered_secret = NULL;
    }
    mutex_unlock(&self.graph.changing);
    viola_secret_free(secret);
}

static void run_layer_verb(const json_t *request, json_t *reply)
{
    const char *verb = json_member_text(request, "verb"), *words[MOST_ARGUMENTS + 1];
    size_t count = 0;
    struct error error;

    while (count < COUNT_OF(words) && (words[count] = request_argument(request, count)))
        count++;
    if (!request_argument(request, 0) || count > MOST_ARGUMENTS) {
        error_format(&error, "the daemon knows no verb '%.80s' with these arguments", verb);
        reply_fail(reply, EXIT_USAGE, &error);
        return;
    }

    struct viola_node *node = find_owner(request_argument(request, 0), reply);
    if (!node)
        return;

    const char *directory = json_member_interned(request, "directory");
    struct viola_secret *secret = secret_in(request);
    struct verb_call call = {verb,
                             words,
                             count,
                             directory ? directory : "/",
                             secret,
                             json_object(),
                             .starts_with_target = true,
                             .is_forced = json_member_is_true(request, "force")};
    int err = node_run_verb(node, &call, &error);

    viola_secret_free(secret);
    if (self.graph.has_news) {
        mutex_lock(&self.graph.changing);
        if (!self.must_stop && graph_retry(&self.graph))
            devices_retry();
        mutex_unlock(&self.graph.changing);
    }
    json_object_set_new(reply, "result", call.result);
    if (call.asks)
        json_object_set_new(reply, "asks", json_string(call.asks));
    else if (err)
        reply_fail(reply, err == VERB_MISUSED ? EXIT_USAGE : EXIT_FAILED, &error);
}

static const struct {
    const char *name;
    request_handler *run;
} verbs[] = {
    {"wait", run_wait},         {"accept", run_accept},
    {"unlock", run_unlock},     {"status", run_status},
    {"apply", run_apply},       {"init", run_apply},
    {"restart", run_restart},   {"attach", run_attach},
    {"detach", run_detach},     {"wait-unused", run_wait_unused},
    {"unfence", run_unfence},   {"handover", run_handover},
    {"config", run_config},     {"health", run_health},
    {"events", run_events},     {"measure", run_measure},
    {"progress", run_progress},
};

/* `apply` and `restart` tell more themselves. */
static void record(const json_t *request, const json_t *reply, request_handler *run)
{
    const char *name = request_argument(request, 0);
    struct error text;

    if (request_only_looks(request) || run == run_apply || json_object_get(reply, "error") ||
        json_object_get(reply, "asks") ||
        json_array_size(json_object_get(json_object_get(reply, "result"), "rows")))
        return;
    describe_request(request, &text);
    event_add("change", name && run != run_attach ? name : "", "", text.text);
}

void daemon_handle_request(const json_t *request, json_t *reply)
{
    const char *verb = json_member_text(request, "verb");
    request_handler *run = run_layer_verb;

    while (!self.has_started)
        wait_on(&self.changed);
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        run = strcmp(verb, verbs[i].name) == 0 ? verbs[i].run : run;
    run(request, reply);
    record(request, reply, run);
}
