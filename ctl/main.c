/* main.c: violactl's command line, and how a reply becomes output and an exit code. */
#include <getopt.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/text.h"
#include "config/settings.h"
#include "ctl.h"

enum verb_option {
    TAKES_FORCE = 1 << 0,
    TAKES_DRY_RUN = 1 << 1,
    TAKES_KEY_FILE = 1 << 2,
};

static const struct verb {
    const char *name, *usage, *help;
    size_t least_arguments, most_arguments;
    unsigned options;
    void (*run)(const struct invocation *invocation, json_t *reply);
    void (*print)(const json_t *result);
} verbs[] = {
    {"check", "", "validate the config and draw its graph", 0, 0, 0, run_check, print_graph},
    {"init", "[--force NODE...]", "create and format what the config names and is blank", 0,
     SIZE_MAX, TAKES_FORCE, run_init, NULL},
    {"apply", "[--dry-run] [--force]", "move the running graph to the config", 0, 0,
     TAKES_DRY_RUN | TAKES_FORCE, run_in_daemon, NULL},
    {"restart", "[--force]", "replace the running program and plugins", 0, 0, TAKES_FORCE,
     run_restart, NULL},
    {"attach", "URI... [DEVICE]", "bind an export to /dev/nbdN", 1, 17, 0, run_in_daemon,
     print_device},
    {"detach", "[--force] DEVICE", "unbind a device", 1, 1, TAKES_FORCE, run_in_daemon, NULL},
    {"wait-unused", "", "wait up to 60 s until no device is in use", 0, 0, 0, run_in_daemon, NULL},
    {"status", "[NODE]", "show the running graph", 0, 1, 0, run_in_daemon, print_graph},
    {"wait", "NODE", "wait until the node's jobs have ended", 1, 1, 0, run_wait, NULL},
    {"accept", "NODE [MEMBER]", "open a node whose disks are in question, or take a member in", 1,
     2, 0, run_in_daemon, NULL},
    {"unlock", "NODE", "open a locked node, with a passphrase from standard input", 1, 1, 0,
     run_in_daemon, NULL},
    {"config", "", "print the nodes and exports of the running config", 0, 0, 0, run_in_daemon,
     print_config},
    {"handover", "NODE HOST", "move a node's hierarchy to another host of the cluster", 2, 2, 0,
     run_in_daemon, NULL},
    {"unfence", "EXPORT", "forget which cluster's epoch an export has seen", 1, 1, 0, run_in_daemon,
     NULL},
    {"scan", "[--key-file F] DISK...", "print the config that the labels describe", 1, SIZE_MAX,
     TAKES_KEY_FILE, run_scan, print_scan},
    {"layers", "[TYPE]", "list the layers, or one layer's keys", 0, 1, 0, run_layers, print_layers},
};

static const struct verb layer_verb = {.run = run_layer_verb, .print = print_rows};

static void print_usage(FILE *stream)
{
    fputs("usage: violactl [-c FILE] [--json] VERB [ARGS]\n\n", stream);
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        fprintf(stream, "  %-11s %-22s %s\n", verbs[i].name, verbs[i].usage, verbs[i].help);
    fputs("\nAny other verb goes to the layer of the node that follows it; `violactl layers "
          "TYPE`\nlists them. FILE is " DEFAULT_CONFIG_PATH " by default.\n",
          stream);
}

/* Returns an exit code, or -1 to go on. */
static int parse_arguments(int count, char **arguments, struct invocation *invocation)
{
    static const struct option options[] = {
        {"config", required_argument, NULL, 'c'},   {"json", no_argument, NULL, 'j'},
        {"key-file", required_argument, NULL, 'k'}, {"force", no_argument, NULL, 'f'},
        {"dry-run", no_argument, NULL, 'n'},        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},        {0}};

    for (int option; (option = getopt_long(count, arguments, "c:hV", options, NULL)) != -1;) {
        invocation->wants_json |= option == 'j';
        invocation->is_forced |= option == 'f';
        invocation->is_dry_run |= option == 'n';
        if (option == 'c')
            invocation->config_path = optarg;
        if (option == 'k')
            invocation->key_file = optarg;
        if (option == 'V')
            puts("violactl " VIOLA_VERSION);
        if (option == 'h' || option == '?')
            print_usage(option == 'h' ? stdout : stderr);
        if (option == 'V' || option == 'h' || option == '?')
            return option == '?' ? EXIT_USAGE : EXIT_OK;
    }
    if (optind == count) {
        print_usage(stderr);
        return EXIT_USAGE;
    }
    invocation->verb = arguments[optind];
    invocation->arguments = arguments + optind + 1;
    invocation->argument_count = (size_t)(count - optind - 1);
    return -1;
}

static const struct verb *find_verb(const struct invocation *invocation, struct error *error)
{
    struct suggestion suggestion = {.typo = invocation->verb};

    for (const struct verb *verb = verbs; verb < verbs + COUNT_OF(verbs); verb++) {
        suggestion_offer(&suggestion, verb->name);
        if (strcmp(verb->name, invocation->verb) != 0)
            continue;
        if (invocation->argument_count >= verb->least_arguments &&
            invocation->argument_count <= verb->most_arguments &&
            (!invocation->is_forced || (verb->options & TAKES_FORCE)) &&
            (!invocation->key_file || (verb->options & TAKES_KEY_FILE)) &&
            (!invocation->is_dry_run || (verb->options & TAKES_DRY_RUN)))
            return verb;
        error_format(error, "usage: violactl %s %s", verb->name, verb->usage);
        return NULL;
    }
    if (invocation->argument_count && !invocation->key_file && !invocation->is_dry_run &&
        (!*suggestion.hint || some_layer_has_verb(invocation)))
        return &layer_verb;
    error_format(error, "unknown verb '%.80s'%s", invocation->verb,
                 *suggestion.hint ? suggestion.hint : "; see violactl --help");
    return NULL;
}

static void print_json(json_t *reply)
{
    json_t *result = json_object_get(reply, "result");
    json_t *output = result ? json_copy(result) : json_object();

    for (const char *const *key = (const char *[]){"notes", "error", NULL}; *key; key++)
        if (json_object_get(reply, *key))
            json_object_set(output, *key, json_object_get(reply, *key));
    json_dumpf(output, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
    putchar('\n');
    json_decref(output);
}

static void print_text(const struct verb *verb, const json_t *reply)
{
    const json_t *result = json_object_get(reply, "result"), *note;
    size_t index;

    json_array_foreach (json_object_get(reply, "notes"), index, note)
        puts(json_string_value(note));
    if (result && verb && verb->print)
        verb->print(result);
}

int main(int count, char **arguments)
{
    struct invocation invocation = {.config_path = DEFAULT_CONFIG_PATH};
    struct error error;
    int code = parse_arguments(count, arguments, &invocation);

    if (code >= 0)
        return code;

    json_wipe_when_freed();
    json_t *reply = json_pack("{s:i}", "exit", EXIT_OK);
    const struct verb *verb = find_verb(&invocation, &error);
    if (verb)
        verb->run(&invocation, reply);
    else
        reply_fail(reply, EXIT_USAGE, &error);

    if (invocation.wants_json)
        print_json(reply);
    else
        print_text(verb, reply);
    code = (int)json_integer_value(json_object_get(reply, "exit"));
    if (fflush(stdout) != 0 && code == EXIT_OK)
        code = EXIT_FAILED;
    if (json_object_get(reply, "error"))
        log_info("%s", json_member_text(reply, "error"));
    json_decref(reply);
    return code;
}
