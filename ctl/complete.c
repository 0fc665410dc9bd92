/* complete.c: the shells' scripts only pass the words on, so both complete alike. */
#include <stdio.h>

#include "base/text.h"
#include "ctl.h"

/* A shell would treat other characters as special. */
#define PLAIN "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-/@+"

struct offers {
    const char *start;
    json_t *made;
};

static void offer(const struct offers *offers, const char *word)
{
    if (word && text_after(word, offers->start) && !word[strspn(word, PLAIN)] &&
        !json_object_get(offers->made, word)) {
        json_object_set_new(offers->made, word, json_true());
        puts(word);
    }
}

static void offer_members(const struct offers *offers, const json_t *items, const char *key)
{
    const json_t *item;
    size_t index;

    json_array_foreach (items, index, item)
        offer(offers, json_member_text(item, key));
}

static void offer_options(const struct offers *offers, const char *name)
{
    const struct verb *verb = name ? verb_named(name) : NULL;
    unsigned options = verb ? verb->options : name ? TAKES(FORCE) : 0;
    struct error word;

    for (size_t id = 0; id < OPTION_IDS; id++) {
        error_format(&word, "--%s", option_infos[id].name);
        if (options & 1u << id)
            offer(offers, word.text);
    }
    offer(offers, "--config");
    offer(offers, "--json");
    offer(offers, "--help");
}

static bool layer_has_verb(const json_t *all, const char *type, const char *name)
{
    const json_t *verb;
    size_t index;

    json_array_foreach (all, index, verb)
        if (json_member_text(verb, "layer") && strcmp(json_member_text(verb, "layer"), type) == 0 &&
            strcmp(json_member_text(verb, "name"), name) == 0)
            return true;
    return false;
}

/* A layer's verb first takes one of that layer's nodes, or one of their volumes. */
static void offer_nodes(const struct offers *offers, const struct invocation *invocation,
                        const json_t *all, const json_t *nodes)
{
    bool takes_any = verb_named(invocation->verb) || invocation->argument_count;
    json_t *owners = json_object(), *node;
    size_t index;

    json_array_foreach (nodes, index, node) {
        const char *name = json_member_text(node, "name");

        if (layer_has_verb(all, json_member_text(node, "type"), invocation->verb))
            json_object_set_new(owners, name, json_true());
        if (takes_any || json_object_getn(owners, name, strcspn(name, "/")))
            offer(offers, name);
    }
    json_decref(owners);
}

static void offer_arguments(const struct offers *offers, const struct invocation *invocation,
                            const json_t *all)
{
    const struct verb *verb = verb_named(invocation->verb);
    const char *usage = verb ? verb->usage : "NODE";
    json_t *reply = json_object();

    if (strstr(usage, "TYPE")) {
        json_object_set_new(reply, "layers", load_layers(invocation));
        offer_members(offers, json_object_get(reply, "layers"), "type");
    } else if (strstr(usage, "VERB")) {
        offer_members(offers, all, "name");
    } else if (strstr(usage, "NODE")) {
        describe_graph_anyhow(invocation, reply);
        offer_nodes(offers, invocation, all,
                    json_object_get(json_object_get(reply, "result"), "nodes"));
    } else if (strstr(usage, "EXPORT") || strstr(usage, "] DEVICE")) {
        describe_graph_anyhow(invocation, reply);
        offer_members(offers, json_object_get(json_object_get(reply, "result"), "exports"), "name");
    }
    json_decref(reply);
}

void complete(int count, char **words)
{
    struct offers offers = {count > 1 ? words[count - 1] : "", json_object()};
    struct invocation invocation;

    /* After an option that wants a value, the shell offers files. */
    if (arguments_parse(&invocation, count > 1 ? count - 1 : 1, words, &(struct error){""}) == 0) {
        json_t *all = list_verbs(&invocation);

        if (*offers.start == '-')
            offer_options(&offers, invocation.verb);
        else if (!invocation.verb)
            offer_members(&offers, all, "name");
        else
            offer_arguments(&offers, &invocation, all);
        json_decref(all);
    }
    arguments_free(&invocation);
    json_decref(offers.made);
}
