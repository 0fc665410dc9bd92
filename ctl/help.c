/* help.c: --help, from the table of verbs and from the layers' own declarations. */
#include <stdio.h>

#include "base/text.h"
#include "config/settings.h"
#include "ctl.h"

static json_t *describe_verb(const struct verb *verb)
{
    json_t *options = json_array();

    for (size_t id = 0; id < OPTION_IDS; id++)
        if (verb->options & 1u << id)
            json_array_append_new(
                options, json_pack("{s:s, s:s*, s:s}", "name", option_infos[id].name, "value",
                                   option_infos[id].value, "help", option_infos[id].help));
    return json_pack("{s:s, s:o, s:s, s:o}", "name", verb->name, "usage",
                     json_sprintf("%s%s%s", verb->name, *verb->usage ? " " : "", verb->usage),
                     "help", verb->help, "options", options);
}

json_t *list_verbs(const struct invocation *invocation)
{
    json_t *all = json_array(), *layers = load_layers(invocation), *layer, *verb;
    size_t layer_index, index;

    for (const struct verb *own = verbs; own->name; own++)
        json_array_append_new(all, describe_verb(own));
    json_array_foreach (layers, layer_index, layer) {
        json_array_foreach (json_object_get(layer, "verbs"), index, verb) {
            json_object_set(verb, "layer", json_object_get(layer, "type"));
            json_array_append(all, verb);
        }
    }
    json_decref(layers);
    return all;
}

int check_verb(const json_t *all, const char *name, struct error *error)
{
    struct suggestion suggestion = {.typo = name};
    const json_t *verb;
    size_t index;

    json_array_foreach (all, index, verb) {
        if (strcmp(json_member_text(verb, "name"), name) == 0)
            return 0;
        suggestion_offer(&suggestion, json_member_text(verb, "name"));
    }
    return FAIL(error, *suggestion.hint ? EINVAL : ENOENT, "unknown verb '%.80s'%s", name,
                *suggestion.hint ? suggestion.hint : "; see violactl --help");
}

void run_help(const struct invocation *invocation, json_t *reply)
{
    const char *name = invocation->verb;
    json_t *all = list_verbs(invocation), *chosen = json_array(), *verb;
    struct error error;
    size_t index;

    if (name && !invocation->wants_help)
        name = invocation->argument_count ? invocation->arguments[0] : NULL;
    json_array_foreach (all, index, verb)
        if (!name || strcmp(json_member_text(verb, "name"), name) == 0)
            json_array_append(chosen, verb);
    if (name && check_verb(all, name, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    else
        json_object_set_new(reply, "result",
                            json_pack("{s:O, s:s*}", "verbs", chosen, "verb", name));
    json_decref(chosen);
    json_decref(all);
}

static void print_overview(const json_t *all)
{
    const char *layer = NULL;
    const json_t *verb;
    size_t index;

    puts("usage: violactl [-c FILE] [--json] VERB [ARGS]\n");
    json_array_foreach (all, index, verb) {
        const char *own = json_member_text(verb, "layer");

        if (!own) {
            printf("  %-34s %s\n", json_member_text(verb, "usage"), json_member_text(verb, "help"));
            continue;
        }
        if (!layer)
            fputs("\nThese go to the layer of the node that follows them:", stdout);
        if (!layer || strcmp(layer, own) != 0)
            printf("\n  %-11s", own);
        printf(" %s", json_member_text(verb, "name"));
        layer = own;
    }
    puts("\n\n'violactl VERB --help' explains one. FILE is $VIOLA_CONFIG, or " DEFAULT_CONFIG_PATH
         ".");
}

static void print_verb(const json_t *verb)
{
    const json_t *option;
    size_t index;

    printf("usage: violactl [-c FILE] [--json] %s\n", json_member_text(verb, "usage"));
    if (json_member_text(verb, "layer"))
        printf("for a %s: ", json_member_text(verb, "layer"));
    puts(json_member_text(verb, "help"));
    print_keys_table(json_object_get(verb, "arguments"));
    json_array_foreach (json_object_get(verb, "options"), index, option) {
        const char *value = json_member_text(option, "value");

        printf("  --%-10s %-10s %s\n", json_member_text(option, "name"), value ? value : "",
               json_member_text(option, "help"));
    }
}

void print_help(const json_t *result)
{
    const json_t *verb;
    size_t index;

    if (!json_object_get(result, "verb")) {
        print_overview(json_object_get(result, "verbs"));
        return;
    }
    json_array_foreach (json_object_get(result, "verbs"), index, verb) {
        if (index)
            putchar('\n');
        print_verb(verb);
    }
}
