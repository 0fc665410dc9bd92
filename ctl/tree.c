/* tree.c: the graph as `status` and `check` draw it. */
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "base/units.h"
#include "ctl.h"

/* The tree is walked twice: once to measure its first column, and once to print it. */
struct tree {
    json_t *nodes;     /* by name */
    json_t *drawn;     /* names */
    json_t *fields;    /* the types of the status fields, by layer */
    size_t name_width; /* in characters */
    bool is_printing;
};

static const char *named_node; /* the argument of `status` */

void run_status(const struct invocation *invocation, json_t *reply)
{
    named_node = invocation->argument_count ? invocation->arguments[0] : NULL;
    run_in_daemon(invocation, reply);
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

/* Write amplification is left to `status NODE`: after a reshape of an idle log it is thousands. */
static void print_ratios(const json_t *item)
{
    const char *key;
    json_t *value;

    json_object_foreach ((json_t *)item, key, value)
        if (json_is_real(value) && strcmp(key, "write-amplification") != 0)
            printf("  %.2f %s", json_real_value(value), key);
}

/* The node that causes a problem is described in full beneath the tree. */
static void print_cause(const json_t *item)
{
    const char *cause = json_member_text(item, "cause"), *reason = json_member_text(item, "reason");
    bool is_told_beneath =
        cause && !(is_volume(item) && strcmp(cause, json_member_text(item, "name")) == 0);

    if (cause && strcmp(cause, json_member_text(item, "name")) != 0 &&
        strcmp(json_member_text(item, "state"), "ok") != 0)
        print_escaped("  see ", cause);
    else if (reason && !is_told_beneath)
        print_escaped("  ", reason);
}

static void print_writers(const json_t *writers)
{
    const json_t *writer;
    size_t index;

    json_array_foreach (writers, index, writer) {
        print_escaped(index ? ", " : "  written by ", json_member_text(writer, "host"));
        if (json_object_get(writer, "seconds-left"))
            printf(" (away, held for %ju s more)",
                   (uintmax_t)json_member_bits(writer, "seconds-left"));
    }
}

/* An open node never shrinks, so the size of a pool or a log may be more than it can hold now. */
static uint64_t size_to_show(const json_t *item)
{
    bool has_capacity =
        json_is_integer(json_object_get(item, "capacity")) && json_object_get(item, "free");

    return json_member_bits(item, has_capacity ? "capacity" : "size");
}

static void print_details(const json_t *item)
{
    const char *state = json_member_text(item, "state"), *type = json_member_text(item, "type");
    uint64_t size = size_to_show(item);
    json_int_t clients = json_integer_value(json_object_get(item, "clients"));
    json_int_t errors = json_integer_value(json_object_get(json_object_get(item, "io"), "errors"));

    printf("  %-8s", type ? type : "export");
    if (state) {
        fputs("  ", stdout);
        print_state(state, 10);
        printf(" %9s", size ? format_size(size).text : "-");
    }
    if (json_is_true(json_object_get(item, "read-only")))
        fputs("  read-only", stdout);
    if (json_is_true(json_object_get(item, "default")))
        fputs("  default", stdout);
    if (clients)
        printf("  %" JSON_INTEGER_FORMAT " client%s", clients, clients == 1 ? "" : "s");
    print_writers(json_object_get(item, "writers"));
    if (errors)
        printf("  %" JSON_INTEGER_FORMAT " error%s", errors, errors == 1 ? "" : "s");

    /* A volume's `free` is the size of its holes, which says nothing about the room for them. */
    const char *room = type && strcmp(type, "volume") == 0 ? NULL : "free";
    for (const char *const *key = (const char *[]){"used", "shared", "live", "dead", room, NULL};
         *key; key++)
        if (json_is_integer(json_object_get(item, *key)))
            printf("  %s %s", format_size(json_member_bits(item, *key)).text, *key);
    if (json_is_integer(json_object_get(item, "survives")))
        printf("  survives %ju failure%s", (uintmax_t)json_member_bits(item, "survives"),
               json_member_bits(item, "survives") == 1 ? "" : "s");
    print_ratios(item);
    for (const char *const *key =
             (const char *[]){"path", "device", "replication", "warning", NULL};
         *key; key++)
        if (json_member_text(item, *key))
            print_escaped("  ", json_member_text(item, *key));
    print_cause(item);
    print_keys(json_object_get(item, "keys"));

    const json_t *job;
    size_t index;
    json_array_foreach (json_object_get(item, "jobs"), index, job)
        printf("  %s %.0f%%", json_member_text(job, "name"), 100 * fraction_done(job));
}

json_t *children_of(const json_t *item)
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

/* A disk can be healthy, and yet be out of its array. */
static void print_membership(const json_t *parent, const json_t *item)
{
    const json_t *member;
    size_t index;

    json_array_foreach (json_object_get(parent, "members"), index, member) {
        if (json_equal(json_object_get(member, "name"), json_object_get(item, "name")) &&
            strcmp(json_member_text(member, "state"), "ok") != 0) {
            fputs("  member: ", stdout);
            print_state(json_member_text(member, "state"), 0);
        }
    }
}

static void print_left_out(const json_t *item, const char *indent)
{
    const json_t *entry;
    size_t index;

    json_array_foreach (json_object_get(item, "left-out"), index, entry) {
        fputs(indent, stdout);
        print_escaped("  left out: ", json_string_value(entry));
        putchar('\n');
    }
}

/* print_details() picks the main fields of the bundled layers, and knows no other layer's. */
static bool shows_all_fields(const json_t *item)
{
    char *word = must_format(" %s ", json_member_text(item, "type"));
    bool is_bundled = strstr(" volume " BUNDLED_LAYERS " ", word);

    free(word);
    return !is_bundled || (named_node && strcmp(named_node, json_member_text(item, "name")) == 0);
}

static void print_fields(const struct tree *tree, const json_t *item)
{
    const char *key;
    json_t *type;

    json_object_foreach (json_object_get(tree->fields, json_member_text(item, "type")), key, type) {
        const json_t *value = json_object_get(item, key);
        const char *unit = json_is_integer(value) ? json_string_value(type) : "";

        if (!value)
            continue;
        print_escaped("  ", key);
        putchar('=');
        if (strcmp(unit, "size") == 0)
            fputs(format_size(json_member_bits(item, key)).text, stdout);
        else if (strcmp(unit, "duration") == 0)
            printf("%gs", json_number_value(value) / 1e9);
        else if (json_is_real(value))
            printf("%.2f", json_real_value(value));
        else
            print_value(value);
    }
}

static void draw(struct tree *tree, const json_t *parent, const json_t *item, const char *indent,
                 const char *branch, size_t depth)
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
        print_membership(parent, item);
        if (!is_export && shows_all_fields(item))
            print_fields(tree, item);
        puts(is_repeat ? "  (as above)" : "");
    }
    tree->name_width = max_u64(tree->name_width, width);
    if (!is_export)
        json_object_set_new(tree->drawn, json_member_text(item, "name"), json_true());

    char *deeper = must_format("%s%s", indent,
                               !depth                      ? ""
                               : strcmp(branch, "└─") == 0 ? "  "
                                                           : "│ ");
    if (tree->is_printing && !is_repeat)
        print_left_out(item, deeper);
    for (size_t i = 0; !is_repeat && i < count; i++) {
        const char *child_name = json_string_value(json_array_get(children, i));
        const json_t *child = json_object_get(tree->nodes, child_name);

        if (child)
            draw(tree, item, child, deeper, i + 1 == count ? "└─" : "├─", depth + 1);
    }
    free(deeper);
    json_decref(children);
}

static void draw_once(struct tree *tree, const json_t *node)
{
    if (!json_object_get(tree->drawn, json_member_text(node, "name")))
        draw(tree, NULL, node, "", "", 0);
}

static void draw_all(struct tree *tree, const json_t *result)
{
    const json_t *nodes = json_object_get(result, "nodes"), *export;
    size_t index;

    json_object_clear(tree->drawn);
    json_array_foreach (json_object_get(result, "exports"), index, export)
        draw(tree, NULL, export, "", "", 0);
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
    struct tree tree = {.nodes = json_object(),
                        .drawn = json_object(),
                        .fields = json_object_get(result, "fields")};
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
    if (json_array_size(json_object_get(result, "problems")))
        putchar('\n');
    print_problems(result);
    json_decref(tree.nodes);
    json_decref(tree.drawn);
}
