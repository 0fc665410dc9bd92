/* print.c: results for people to read. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/text.h"
#include "ctl.h"

void print_escaped(const char *before, const char *text)
{
    char escaped[PAGE_BYTES];

    text_escape(escaped, sizeof(escaped), text);
    printf("%s%s", before, escaped);
}

void print_value(const json_t *value)
{
    for (size_t i = 0; i < json_array_size(value); i++)
        print_escaped(i ? "," : "", json_string_value(json_array_get(value, i)));
    if (json_is_array(value))
        return;
    if (json_is_string(value))
        print_escaped("", json_string_value(value));
    else if (json_is_integer(value))
        printf("%" JSON_INTEGER_FORMAT, json_integer_value(value));
    else
        fputs(json_is_null(value) ? "-" : json_is_true(value) ? "yes" : "no", stdout);
}

double fraction_done(const json_t *job)
{
    uint64_t total = json_member_bits(job, "total");

    return total ? (double)min_u64(json_member_bits(job, "done"), total) / (double)total : 0;
}

void print_progress(const json_t *job)
{
    static const char bar[] = "##############################";
    const int width = sizeof(bar) - 1;

    fputs("\r\033[K", stderr);
    if (json_object_get(job, "seconds"))
        fprintf(stderr, "%s: %ju s so far", json_member_text(job, "name"),
                (uintmax_t)json_member_bits(job, "seconds"));
    else if (job)
        fprintf(stderr, "%s [%-*.*s] %3.0f%%", json_member_text(job, "name"), width,
                (int)(fraction_done(job) * width), bar, 100 * fraction_done(job));
    if (json_object_get(job, "seconds-left"))
        fprintf(stderr, "  %ju s left", (uintmax_t)json_member_bits(job, "seconds-left"));
}

void print_rows(const json_t *result)
{
    json_t *row, *value;
    const char *key;
    size_t index;

    json_array_foreach (json_object_get(result, "rows"), index, row) {
        const char *separator = "";

        json_object_foreach (row, key, value) {
            fputs(separator, stdout);
            print_value(value);
            separator = " ";
        }
        putchar('\n');
    }
    if (json_member_is_true(result, "more"))
        fprintf(stderr, "there is more than these %zu rows\n", index);
}

void print_device(const json_t *result)
{
    puts(json_member_text(result, "device"));
}

/* Squeezes the runs of empty lines that remain where the host's local sections were. */
void print_config(const json_t *result)
{
    const json_t *source;
    size_t index;

    json_array_foreach (json_object_get(result, "sources"), index, source) {
        char *text = json_member_bytes(source, "text");
        size_t newlines = 2;

        for (const char *at = text; at && *at; at++) {
            newlines = *at == '\n' ? newlines + 1 : 0;
            if (newlines <= 2)
                putchar(*at);
        }
        free(text);
    }
}

void print_keys_table(const json_t *table)
{
    const json_t *row;
    size_t index;

    json_array_foreach (table, index, row) {
        printf("  %-14s %-9s %s", json_member_text(row, "name"), json_member_text(row, "type"),
               json_member_text(row, "help"));
        if (json_member_text(row, "default"))
            printf(" (default %s)", json_member_text(row, "default"));
        puts(json_is_true(json_object_get(row, "required")) ? " (required)" : "");
    }
}

static void print_table(const char *title, const json_t *table)
{
    if (json_array_size(table))
        printf("\n%s:\n", title);
    print_keys_table(table);
}

void print_layers(const json_t *result)
{
    const json_t *children = json_object_get(result, "children"), *layer;
    json_int_t least = json_integer_value(json_object_get(children, "min"));
    json_int_t most = json_integer_value(json_object_get(children, "max"));
    size_t index;

    json_array_foreach (json_object_get(result, "layers"), index, layer)
        printf("%-10s %s\n", json_member_text(layer, "type"), json_member_text(layer, "summary"));
    if (!children)
        return;
    printf("%s: %s\nchildren: %" JSON_INTEGER_FORMAT, json_member_text(result, "type"),
           json_member_text(result, "summary"), least);
    if (most != least)
        printf(" to %" JSON_INTEGER_FORMAT, most);
    printf("\nfile: %s\n", json_member_text(result, "file"));
    print_table("keys", json_object_get(result, "keys"));
    print_table("status fields", json_object_get(result, "status"));
    json_array_foreach (json_object_get(result, "verbs"), index, layer) {
        char *title = must_format("violactl %s\n  %s", json_member_text(layer, "usage"),
                                  json_member_text(layer, "help"));

        if (json_array_size(json_object_get(layer, "arguments")))
            print_table(title, json_object_get(layer, "arguments"));
        else
            printf("\n%s\n", title);
        free(title);
    }
}

static bool has_colour(void)
{
    const char *refusal = getenv("NO_COLOR"), *terminal = getenv("TERM");

    return isatty(STDOUT_FILENO) && !(refusal && *refusal) &&
           !(terminal && strcmp(terminal, "dumb") == 0);
}

void print_state(const char *state, int width)
{
    const char *colour = strcmp(state, "ok") == 0                 ? "32"
                         : strstr("standby spare leaving", state) ? "2"
                         : strcmp(state, "degraded") == 0 || strcmp(state, "rebuilding") == 0
                             ? "33"
                             : "1;31";

    if (has_colour())
        printf("\033[%sm%-*s\033[0m", colour, width, state);
    else
        printf("%-*s", width, state);
}

void print_problems(const json_t *result)
{
    const json_t *problem;
    size_t index;

    json_array_foreach (json_object_get(result, "problems"), index, problem) {
        const char *state = json_member_text(problem, "state");

        print_escaped(index ? "\n" : "", json_member_text(problem, "name"));
        fputs(strcmp(state, "ok") == 0 ? " needs attention" : " is ", stdout);
        if (strcmp(state, "ok") != 0)
            print_state(state, 0);
        print_escaped("\n  what  ", json_member_text(problem, "reason"));
        print_escaped("\n  risk  ", json_member_text(problem, "risk"));
        print_escaped("\n  fix   ", json_member_text(problem, "fix"));
        putchar('\n');
    }
}

void print_health(const json_t *result)
{
    if (!json_member_bits(result, "health"))
        puts("all is well");
    print_problems(result);
}

void print_event(const json_t *event)
{
    printf("%s  %-8s", json_member_text(event, "time"), json_member_text(event, "kind"));
    print_escaped("  ", json_member_text(event, "node"));
    print_escaped(*json_member_text(event, "node") ? ": " : "", json_member_text(event, "text"));
    putchar('\n');
}

void print_events(const json_t *result)
{
    const json_t *event;
    size_t index;

    json_array_foreach (json_object_get(result, "events"), index, event)
        print_event(event);
}

void print_interim(const struct invocation *invocation, json_t *reply, result_printer *print)
{
    const json_t *result = json_object_get(reply, "result");

    if (result && invocation->wants_json) {
        json_dumpf(result, stdout, JSON_REAL_PRECISION(6));
        putchar('\n');
    } else if (result) {
        print(result);
    }
    json_object_del(reply, "result");
    if (fflush(stdout) != 0)
        exit(EXIT_FAILED);
}
