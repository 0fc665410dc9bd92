/* print.c: results for people to read. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/units.h"
#include "ctl.h"

/* The tree is walked twice: once to measure its first column, and once to print it. */
struct tree {
    json_t *nodes;     /* by name */
    json_t *drawn;     /* names */
    size_t name_width; /* in characters */
    bool is_printing;
};

static void print_escaped(const char *before, const char *text)
{
    char escaped[PAGE_BYTES];

    text_escape(escaped, sizeof(escaped), text);
    printf("%s%s", before, escaped);
}

static void print_value(const json_t *value)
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

static double fraction_done(const json_t *job)
{
    uint64_t total = json_member_bits(job, "total");

    return total ? (double)min_u64(json_member_bits(job, "done"), total) / (double)total : 0;
}

void print_progress(const json_t *job)
{
    static const char bar[] = "##############################";
    const int width = sizeof(bar) - 1;

    fputs("\r\033[K", stderr);
    if (job)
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

static void print_keys(json_t *keys)
{
    const char *key;
    json_t *value;

    json_object_foreach (keys, key, value) {
        printf("  %s=", key);
        print_value(value);
    }
}

static void print_ratios(const json_t *item)
{
    const char *key;
    json_t *value;

    json_object_foreach ((json_t *)item, key, value)
        if (json_is_real(value))
            printf("  %.2f %s", json_real_value(value), key);
}

static void print_details(const json_t *item)
{
    const char *state = json_member_text(item, "state"), *type = json_member_text(item, "type");
    json_int_t size = json_integer_value(json_object_get(item, "size"));
    json_int_t clients = json_integer_value(json_object_get(item, "clients"));
    json_int_t errors = json_integer_value(json_object_get(json_object_get(item, "io"), "errors"));

    printf("  %-8s", type ? type : "export");
    if (state)
        printf("  %-8s  %9s", state, size ? format_size((uint64_t)size).text : "-");
    if (json_is_true(json_object_get(item, "read-only")))
        fputs("  read-only", stdout);
    if (json_is_true(json_object_get(item, "default")))
        fputs("  default", stdout);
    if (clients)
        printf("  %" JSON_INTEGER_FORMAT " client%s", clients, clients == 1 ? "" : "s");
    if (errors)
        printf("  %" JSON_INTEGER_FORMAT " error%s", errors, errors == 1 ? "" : "s");
    for (const char *const *key = (const char *[]){"used", "shared", "live", "dead", "free", NULL};
         *key; key++)
        if (json_is_integer(json_object_get(item, *key)))
            printf("  %s %s", format_size(json_member_bits(item, *key)).text, *key);
    print_ratios(item);
    for (const char *const *key =
             (const char *[]){"path", "device", "replication", "warning", "reason", NULL};
         *key; key++)
        if (json_member_text(item, *key))
            print_escaped("  ", json_member_text(item, *key));
    print_keys(json_object_get(item, "keys"));

    const json_t *job;
    size_t index;
    json_array_foreach (json_object_get(item, "jobs"), index, job)
        printf("  %s %.0f%%", json_member_text(job, "name"), 100 * fraction_done(job));
}

static json_t *children_of(const json_t *item)
{
    json_t *names = json_array(), *on = json_object_get(item, "on"), *more;
    const char *key;
    const char *one = json_string_value(on), *star = one ? strstr(one, "/*") : NULL;

    if (one)
        json_array_append_new(names, json_stringn(one, star ? (size_t)(star - one) : strlen(one)));
    else
        json_array_extend(names, on);
    json_object_foreach (json_object_get(item, "uses"), key, more)
        json_array_extend(names, more);
    return names;
}

static bool is_volume(const json_t *item)
{
    return json_object_get(item, "type") && strchr(json_member_text(item, "name"), '/');
}

static void draw(struct tree *tree, const json_t *item, const char *indent, const char *branch,
                 size_t depth)
{
    char name[PAGE_BYTES];

    text_escape(name, sizeof(name), json_member_text(item, "name"));
    /* A volume's name says what it is on. */
    json_t *children = !depth && is_volume(item) ? json_array() : children_of(item);
    bool is_export = !json_object_get(item, "type");
    size_t count = json_array_size(children), width = 2 * depth + strlen(name);
    bool is_repeat =
        !is_export && count && json_object_get(tree->drawn, json_member_text(item, "name"));

    if (tree->is_printing) {
        printf("%s%s%s%*s", indent, branch, name, (int)(tree->name_width - width), "");
        print_details(item);
        puts(is_repeat ? "  (as above)" : "");
    }
    tree->name_width = max_u64(tree->name_width, width);
    if (!is_export)
        json_object_set_new(tree->drawn, json_member_text(item, "name"), json_true());

    char *deeper = must_format("%s%s", indent,
                               !depth                      ? ""
                               : strcmp(branch, "└─") == 0 ? "  "
                                                           : "│ ");
    for (size_t i = 0; !is_repeat && i < count; i++) {
        const char *child_name = json_string_value(json_array_get(children, i));
        const json_t *child = json_object_get(tree->nodes, child_name);

        if (child)
            draw(tree, child, deeper, i + 1 == count ? "└─" : "├─", depth + 1);
    }
    free(deeper);
    json_decref(children);
}

static void draw_once(struct tree *tree, const json_t *node)
{
    if (!json_object_get(tree->drawn, json_member_text(node, "name")))
        draw(tree, node, "", "", 0);
}

static void draw_all(struct tree *tree, const json_t *result)
{
    const json_t *nodes = json_object_get(result, "nodes"), *export;
    size_t index;

    json_object_clear(tree->drawn);
    json_array_foreach (json_object_get(result, "exports"), index, export)
        draw(tree, export, "", "", 0);
    /* Parents are listed after their children, so this meets each unexported top first. */
    for (index = json_array_size(nodes); index-- > 0;)
        if (!is_volume(json_array_get(nodes, index)))
            draw_once(tree, json_array_get(nodes, index));
    for (index = 0; index < json_array_size(nodes); index++)
        draw_once(tree, json_array_get(nodes, index));
}

static void end_with_reason(const json_t *item)
{
    if (json_member_text(item, "reason"))
        print_escaped("  ", json_member_text(item, "reason"));
    putchar('\n');
}

static void print_attachment(const json_t *device)
{
    const char *path = json_member_text(device, "device");

    printf("%s  %s", path ? path : "-", json_member_text(device, "state"));
    print_escaped("  ", json_member_text(device, "uri"));
    end_with_reason(device);
}

void print_device(const json_t *result)
{
    puts(json_member_text(result, "device"));
}

/* The host's own sections have left runs of empty lines. */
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

static void print_cluster(const json_t *cluster)
{
    const json_t *item;
    size_t index;

    printf("\ncluster %s  %s  config %ju", json_member_text(cluster, "name"),
           json_member_text(cluster, "state"), (uintmax_t)json_member_bits(cluster, "config"));
    end_with_reason(cluster);
    json_array_foreach (json_object_get(cluster, "members"), index, item) {
        bool is_own = json_equal(json_object_get(item, "host"), json_object_get(cluster, "host"));

        print_escaped("  host ", json_member_text(item, "host"));
        printf("%s  config %ju", is_own ? " (this one)" : "",
               (uintmax_t)json_member_bits(item, "config"));
        end_with_reason(item);
    }
    json_array_foreach (json_object_get(cluster, "hierarchies"), index, item) {
        const char *owner = json_member_text(item, "owner");

        print_escaped("  ", json_member_text(item, "name"));
        print_escaped(owner ? " is on " : " has no owner", owner ? owner : "");
        if (owner)
            printf("  epoch %ju", (uintmax_t)json_member_bits(item, "epoch"));
        end_with_reason(item);
    }
}

void print_graph(const json_t *result)
{
    struct tree tree = {.nodes = json_object(), .drawn = json_object()};
    json_t *node;
    size_t index;

    json_array_foreach (json_object_get(result, "nodes"), index, node)
        json_object_set(tree.nodes, json_member_text(node, "name"), node);
    draw_all(&tree, result);
    tree.is_printing = true;
    draw_all(&tree, result);
    if (!json_object_size(tree.nodes))
        puts("the graph is empty");
    json_array_foreach (json_object_get(result, "devices"), index, node)
        if (json_member_text(node, "uri"))
            print_attachment(node);
    if (json_object_get(result, "cluster"))
        print_cluster(json_object_get(result, "cluster"));
    json_decref(tree.nodes);
    json_decref(tree.drawn);
}

static void print_table(const char *title, const json_t *table)
{
    const json_t *row;
    size_t index;

    if (json_array_size(table))
        printf("\n%s:\n", title);
    json_array_foreach (table, index, row) {
        printf("  %-14s %-9s %s", json_member_text(row, "name"), json_member_text(row, "type"),
               json_member_text(row, "help"));
        if (json_member_text(row, "default"))
            printf(" (default %s)", json_member_text(row, "default"));
        puts(json_is_true(json_object_get(row, "required")) ? " (required)" : "");
    }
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
