/* node_verbs.c: the verbs that go to one node: `accept`, `unlock`, and a layer's own. */
#include <sodium.h>

#include "base/text.h"
#include "daemon/daemon.h"
#include "frontend/device/device.h"
#include "graph/change/graph_life.h"
#include "graph/lien/lien.h"
#include "graph/plugin/job.h"
#include "store/hooks.h"

#define MOST_ARGUMENTS 64

struct viola_node *request_node(const char *name, struct error *error)
{
    struct viola_node *node = name ? graph_find_node(&self.graph, name) : NULL;
    const struct export *export = name && *name ? graph_find_export(&self.graph, name) : NULL;
    struct suggestion suggestion = {.typo = name ? name : ""};

    if (node || export)
        return node ? node : export->edge.node;
    if (name && (node = graph_find_volume(&self.graph, name)))
        return node;
    list_for_each (struct viola_node, other, &self.graph.nodes)
        suggestion_offer(&suggestion, other->name);
    error_format(error, "there is no node named '%.80s'%s", suggestion.typo, suggestion.hint);
    return NULL;
}

/* For `tank/db` this gives the node `tank`, whether or not the volume exists. */
struct viola_node *request_owner(const char *name, struct error *error)
{
    AUTO_FREE char *first =
        must_format("%.*s", name ? (int)strcspn(name, "/") : 0, name ? name : "");
    struct viola_node *node = request_node(first, error);

    return node && node->spec->config->is_link ? node->children[0].node : node;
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

static int try_to_open(struct viola_node *node, struct error *error)
{
    graph_retry(&self.graph);
    devices_retry();
    return node_is_open(node) ? 0 : FAIL(error, EIO, "%s: %s", node->name, node->reason.text);
}

static int accept_open(struct viola_node *node, const char *member, json_t *reply,
                       struct error *error)
{
    if (member && node->store)
        return store_accept(node, member) < 0
                   ? FAIL(error, EIO, "%s: %s", node->name, node->reason.text)
                   : 0;
    if (node->remote.has_stray_writes) {
        viola_set_stray_writes(node, false);
        reply_print(reply, "its unanswered writes are taken to be over");
        return 0;
    }

    int count = liens_release(node, error);
    if (count < 0)
        return count;
    reply_print(reply, count ? "a config may now use it as it is"
                             : "it is open, so there is nothing to accept");
    return 0;
}

int run_accept(const json_t *request, json_t *reply, struct error *error)
{
    LOCK_TO_END_OF_BLOCK(&self.graph.changing);
    struct viola_node *node = request_node(request_argument(request, 0), error);
    const char *member = request_argument(request, 1);
    int err = -ENOENT;

    if (node && node_is_open(node)) {
        err = accept_open(node, member, reply, error);
    } else if (node) {
        node->accept = (struct node_accept){.is_given = true, .member = member};
        err = try_to_open(node, error);
        node->accept = (struct node_accept){0};
    }
    return err;
}

/* The locked node beneath that this node waits for, or else this node. */
static struct viola_node *lowest_locked(struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node_condition(node->children[i].node) == NODE_LOCKED)
            return lowest_locked(node->children[i].node);
    return node;
}

int run_unlock(const json_t *request, json_t *reply, struct error *error)
{
    struct viola_secret *secret = secret_in(request);

    mutex_lock(&self.graph.changing);
    struct viola_node *node = request_node(request_argument(request, 0), error);
    int err = node ? 0 : -ENOENT;
    if (node && node_is_open(node)) {
        reply_print(reply, "it is not locked");
    } else if (node && !secret && node_condition(node) == NODE_LOCKED) {
        json_object_set_new(reply, "asks", json_string("passphrase"));
    } else if (node) {
        node = lowest_locked(node);
        node->secrets.offered = secret;
        err = try_to_open(node, error);
        node->secrets.offered = NULL;
    }
    mutex_unlock(&self.graph.changing);
    viola_secret_free(secret);
    return err;
}

int run_layer_verb(const json_t *request, json_t *reply, struct error *error)
{
    const char *verb = json_member_text(request, "verb"), *words[MOST_ARGUMENTS + 1];
    size_t count = 0;

    while (count < COUNT_OF(words) && (words[count] = request_argument(request, count)))
        count++;
    if (!request_argument(request, 0) || count > MOST_ARGUMENTS) {
        error_format(error, "the daemon knows no verb '%.80s' with these arguments", verb);
        return EXIT_USAGE;
    }

    struct viola_node *node = request_owner(request_argument(request, 0), error);
    if (!node)
        return -ENOENT;

    AUTO_FREE char *directory = json_member_bytes(request, "directory");
    struct viola_secret *secret = secret_in(request);
    struct verb_call call = {verb,
                             words,
                             count,
                             directory ? directory : "/",
                             secret,
                             json_object(),
                             .starts_with_target = true,
                             .is_forced = json_member_is_true(request, "force")};
    uint64_t volume_change_count = self.graph.volume_change_count;
    int err = node_run_verb(node, &call, error);

    viola_secret_free(secret);
    /* The main fiber may have noticed the new volumes first, and still be opening nodes. */
    if (self.graph.has_volume_changes || self.graph.volume_change_count != volume_change_count) {
        mutex_lock(&self.graph.changing);
        daemon_retry();
        mutex_unlock(&self.graph.changing);
    }
    json_object_set_new(reply, "result", call.result);
    if (!call.asks)
        return err == VERB_MISUSED ? EXIT_USAGE : err;
    json_object_set_new(reply, "asks", json_string(call.asks));
    return 0;
}
