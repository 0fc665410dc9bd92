/* main.c: which verb is meant, and how its reply becomes output and an exit code. */
#include <stdio.h>

#include "base/command.h"
#include "base/locked_memory.h"
#include "base/log.h"
#include "config/settings.h"
#include "ctl.h"

static const struct verb layer_verb = {"VERB",    "NODE [ARGUMENT...]", .least_arguments = 1,
                                       SIZE_MAX,  TAKES(FORCE),         run_layer_verb,
                                       print_rows};

static bool fits(const struct verb *verb, const struct invocation *invocation)
{
    for (size_t id = 0; id < OPTION_IDS; id++)
        if (has_option(invocation, id) && !(verb->options & 1u << id))
            return false;
    return invocation->argument_count >= verb->least_arguments &&
           invocation->argument_count <= verb->most_arguments;
}

static int refuse_usage(const json_t *all, const char *name, struct error *error)
{
    const json_t *verb;
    size_t index;

    json_array_foreach (all, index, verb)
        if (strcmp(json_member_text(verb, "name"), name) == 0)
            return FAIL(error, EINVAL, "usage: violactl %s", json_member_text(verb, "usage"));
    return -EINVAL;
}

static const struct verb *find_verb(const struct invocation *invocation, struct error *error)
{
    const struct verb *verb = verb_named(invocation->verb);

    if (verb && fits(verb, invocation))
        return verb;
    if (!verb && fits(&layer_verb, invocation))
        return &layer_verb;

    json_t *all = list_verbs(invocation);
    if (check_verb(all, invocation->verb, error) == 0)
        refuse_usage(all, invocation->verb, error);
    json_decref(all);
    return NULL;
}

/* Loading every layer is slow, so this waits until the verb has failed. */
static void look_for_typo(const struct invocation *invocation, json_t *reply)
{
    json_t *all = list_verbs(invocation);
    struct error error;

    if (check_verb(all, invocation->verb, &error) == -EINVAL &&
        !strstr(json_member_text(reply, "error"), "did you mean"))
        reply_fail(reply, EXIT_USAGE, &error);
    json_decref(all);
}

static void complete_text(json_t *text)
{
    struct error completed;

    if (!json_is_string(text) || json_string_length(text) >= sizeof(completed.text))
        return;
    stpcpy(completed.text, json_string_value(text));
    commands_complete(&completed);
    json_string_set(text, completed.text);
}

/* Other fields may hold users' text, which must stay as it is. */
static void complete_advice(json_t *value)
{
    static const char *const fields[] = {"error", "reason", "warning", "fix"};
    const char *key;
    json_t *part;
    size_t index;

    for (size_t i = 0; i < COUNT_OF(fields); i++)
        complete_text(json_object_get(value, fields[i]));
    json_array_foreach (json_object_get(value, "notes"), index, part)
        complete_text(part);
    json_array_foreach (value, index, part)
        complete_advice(part);
    json_object_foreach (value, key, part)
        complete_advice(part);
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

static const struct verb *run(struct invocation *invocation, int count, char **words, json_t *reply)
{
    const struct verb *verb = NULL;
    struct error error;

    if (arguments_parse(invocation, count, words, &error) == 0) {
        if (strcmp(invocation->config_path, default_config_path()) != 0)
            commands_name_config(invocation->config_path);
        if (invocation->wants_version) {
            reply_print(reply, "violactl " VIOLA_VERSION);
            return NULL;
        }
        verb = invocation->wants_help || !invocation->verb ? verb_named("help")
                                                           : find_verb(invocation, &error);
    }
    if (verb)
        verb->run(invocation, reply);
    else
        reply_fail(reply, EXIT_USAGE, &error);
    if (verb == &layer_verb && json_object_get(reply, "error"))
        look_for_typo(invocation, reply);
    if (verb && !invocation->verb && !invocation->wants_help)
        reply_fail(reply, EXIT_USAGE, &(struct error){"name a verb"});
    return verb;
}

int main(int count, char **words)
{
    struct invocation invocation;

    memory_lock_all();
    json_wipe_when_freed();
    if (count > 1 && strcmp(words[1], "complete") == 0) {
        complete(count - 1, words + 1);
        return EXIT_OK;
    }

    json_t *reply = json_pack("{s:i}", "exit", EXIT_OK);
    const struct verb *verb = run(&invocation, count, words, reply);
    complete_advice(reply);
    if (invocation.wants_json)
        print_json(reply);
    else
        print_text(verb, reply);

    int code = (int)json_integer_value(json_object_get(reply, "exit"));
    if (fflush(stdout) != 0 && code == EXIT_OK)
        code = EXIT_FAILED;
    if (json_object_get(reply, "error"))
        log_info("%s", json_member_text(reply, "error"));
    json_decref(reply);
    arguments_free(&invocation);
    return code;
}
