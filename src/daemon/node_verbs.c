/* node_verbs.c: the verbs that go to one node: `accept`, `unlock`, and a layer's own. */
#include <sodium.h>

#include "base/text.h"
#include "daemon/daemon.h"
#include "frontend/device/device.h"
#include "graph/change/graph_life.h"
#include "graph/fault/advice.h"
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

struct node_set {
    struct viola_node **items;
    size_t count;
};

/* A node that only waits for a locked child counts as locked too, but needs no passphrase. */
static bool needs_passphrase(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node_condition(node->children[i].node) == NODE_LOCKED)
            return false;
    return node_condition(node) == NODE_LOCKED;
}

static void set_awaits_unlock(const struct node_set *locked, bool awaits)
{
    list_for_each (struct viola_node, node, &self.graph.nodes)
        for (size_t i = 0; !node_is_open(node) && i < locked->count; i++)
            if (node_reaches(node, locked->items[i]))
                node->secrets.awaits_unlock = awaits;
}

static bool is_any_awaited(const struct node_set *locked)
{
    list_for_each (struct viola_node, node, &self.graph.nodes)
        for (size_t i = 0; node->secrets.awaits_unlock && i < locked->count; i++)
            if (node_reaches(node, locked->items[i]))
                return true;
    return false;
}

/* Returns whether any node has opened. Each is asked, since a new disk may lack the passphrase. */
static bool offer_in_turn(const struct node_set *locked, const struct viola_secret *secret,
                          struct error *refusal)
{
    bool has_opened = false;

    for (size_t i = 0; i < locked->count; i++) {
        struct viola_node *node = locked->items[i];

        if (node_is_open(node))
            continue;
        node->secrets.offered = secret;
        node->secrets.is_one_of_several = locked->count > 1;
        graph_retry(&self.graph);
        node->secrets.offered = NULL;
        node->secrets.is_one_of_several = false;
        has_opened |= node_is_open(node);
        if (!node_is_open(node) && !*refusal->text)
            error_format(refusal, "%s: %s", node->name, node->reason.text);
    }
    return has_opened;
}

static void print_waiting(const struct viola_node *named, json_t *reply)
{
    struct error note;

    list_for_each (struct viola_node, node, &self.graph.nodes) {
        if (node->secrets.awaits_unlock && node_condition(node) == NODE_LOCKED &&
            node->spec->has_changing_members && node->spec->config->on_count > 1 &&
            (node_reaches(node, named) || node_reaches(named, node))) {
            error_format(&note,
                         "'%s' waits for its locked members; to go on without them: "
                         "violactl unlock --force %s",
                         node->name, node->name);
            reply_print(reply, note.text);
        }
    }
}

static int unlock(const struct viola_node *named, const struct node_set *locked,
                  const struct viola_secret *secret, bool is_forced, json_t *reply,
                  struct error *error)
{
    struct error refusal = {""};
    bool was_awaited = is_any_awaited(locked), are_all_open = true;

    set_awaits_unlock(locked, true);

    bool has_opened = offer_in_turn(locked, secret, &refusal);
    if (is_forced || (!has_opened && !was_awaited))
        set_awaits_unlock(locked, false);
    /* A node may take its key from one that has opened after it. */
    graph_retry(&self.graph);
    devices_retry();
    print_waiting(named, reply);
    for (size_t i = 0; i < locked->count; i++)
        are_all_open &= node_is_open(locked->items[i]);
    if (!are_all_open && !(is_forced && node_is_open(named)))
        return FAIL(error, EIO, "%s", refusal.text);
    if (!are_all_open)
        reply_print(reply, refusal.text);
    return 0;
}

int run_unlock(const json_t *request, json_t *reply, struct error *error)
{
    struct viola_secret *secret = secret_in(request);
    struct node_set locked = {0};

    mutex_lock(&self.graph.changing);
    struct viola_node *named = request_node(request_argument(request, 0), error);
    int err = named ? 0 : -ENOENT;
    list_for_each (struct viola_node, node, &self.graph.nodes)
        if (named && node_reaches(named, node) && needs_passphrase(node))
            *APPEND(locked.items, locked.count) = node;
    if (locked.count && secret)
        err = unlock(named, &locked, secret, json_member_is_true(request, "force"), reply, error);
    else if (locked.count)
        json_object_set_new(reply, "asks", json_string("passphrase"));
    else if (named && node_is_open(named))
        reply_print(reply, "it is not locked");
    else if (named)
        err = try_to_open(named, error);
    mutex_unlock(&self.graph.changing);
    free(locked.items);
    viola_secret_free(secret);
    return err;
}

/* The names of the nearest encrypting nodes beneath that have the verb. */
static void find_encrypting(const struct viola_node *node, const char *verb, json_t *names)
{
    if (!spec_has_flag(node->spec, VIOLA_ENCRYPTS) || !node_has_verb(node, verb))
        for (size_t i = 0; i < node->child_count; i++)
            find_encrypting(node->children[i].node, verb, names);
    else if (!json_has_text(names, node->name))
        json_array_append_new(names, json_string(node->name));
}

/* The verb may wait, and the graph may change meanwhile, so nodes are looked up by name. */
static int run_on_named(const char *name, bool is_one_of_several, struct verb_call *call,
                        struct error *error)
{
    struct viola_node *node = graph_find_node(&self.graph, name);

    if (!node)
        return FAIL(error, ENODEV, "'%s' was removed meanwhile", name);
    node->secrets.is_one_of_several = is_one_of_several;

    int err = node_run_verb(node, call, error);
    if ((node = graph_find_node(&self.graph, name)))
        node->secrets.is_one_of_several = false;
    return err;
}

/* One failure does not stop the rest: a key should go from as many disks as it can. */
static int run_on_each(const json_t *names, struct verb_call *call, struct error *error)
{
    size_t count = json_array_size(names), failures = 0;
    struct error cause, failed = {""};
    int first_err = 0;

    json_for_each (name, names) {
        int err = run_on_named(json_string_value(name), count > 1, call, &cause);

        if (err && !first_err) {
            first_err = err;
            *error = cause;
        }
        if (call->asks || err == VERB_MISUSED)
            return err;
        if (err)
            error_format(&failed, "%s%s'%s'", failed.text, failures++ ? ", " : "",
                         json_string_value(name));
    }
    if (failures && failures < count)
        error_format(error, "%s; it is done on all but %s", error->text, failed.text);
    return first_err;
}

/* A verb that the node lacks goes to the encrypting nodes beneath it, so that they can be treated
 * as one. */
static int run_here_or_beneath(struct viola_node *node, struct verb_call *call, struct error *error)
{
    json_t *names = json_array();

    if (!node_has_verb(node, call->name))
        find_encrypting(node, call->name, names);

    int err =
        json_array_size(names) ? run_on_each(names, call, error) : node_run_verb(node, call, error);
    json_decref(names);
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
    int err = run_here_or_beneath(node, &call, error);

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
