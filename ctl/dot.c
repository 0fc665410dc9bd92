/* dot.c: the graph for Graphviz. */
#include <stdio.h>

#include "base/text.h"
#include "base/units.h"
#include "ctl.h"

/* Limits the volumes that no node or export lies on. */
#define MOST_LOOSE_VOLUMES 12

static void print_quotable(const char *text)
{
    char escaped[PAGE_BYTES];

    text_escape(escaped, sizeof(escaped), text);
    for (const char *at = escaped; *at; at++)
        if (*at == '&')
            fputs("&amp;", stdout);
        else
            printf(*at == '"' || *at == '\\' ? "\\%c" : "%c", *at);
}

/* An export may have the same name as a node, so their ids must differ. */
static void print_id(const char *before, const char *name, bool is_export)
{
    printf("%s\"%s", before, is_export ? "export " : "");
    print_quotable(name);
    putchar('"');
}

static const char *colour_of(const char *state)
{
    if (!state || strcmp(state, "standby") == 0)
        return "#eeeeee";
    if (strcmp(state, "ok") == 0)
        return "#d5f0d5";
    return strcmp(state, "degraded") == 0 || strcmp(state, "rebuilding") == 0 ? "#ffe9a8"
                                                                              : "#f7c1c1";
}

static void print_item(const json_t *item)
{
    const char *name = json_member_text(item, "name"), *type = json_member_text(item, "type");
    const char *state = json_member_text(item, "state");
    uint64_t size = json_member_bits(item, "size");
    json_t *children = children_of(item), *child;
    size_t index, on_count = type ? json_array_size(json_object_get(item, "on")) : 1;

    print_id("    ", name, !type);
    fputs(" [label=\"", stdout);
    print_quotable(name);
    printf("\\n%s%s%s%s%s\", fillcolor=\"%s\"%s];\n", type ? type : "export", size ? ", " : "",
           size ? format_size(size).text : "", state ? "\\n" : "", state ? state : "",
           colour_of(state), type ? "" : ", style=\"filled,rounded,bold\"");
    json_array_foreach (children, index, child) {
        print_id("    ", name, !type);
        print_id(" -> ", json_string_value(child), false);
        puts(index < on_count ? ";" : " [style=dashed];");
    }
    json_decref(children);
}

static void mark_children(json_t *used, const json_t *items)
{
    const json_t *item;
    size_t index, child_index;

    json_array_foreach (items, index, item) {
        json_t *children = children_of(item), *child;

        json_array_foreach (children, child_index, child)
            json_object_set_new(used, json_string_value(child), json_true());
        json_decref(children);
    }
}

void print_dot(const json_t *result)
{
    json_t *used = json_object(), *item;
    size_t index, loose = 0;

    mark_children(used, json_object_get(result, "exports"));
    mark_children(used, json_object_get(result, "nodes"));
    puts("digraph viola {\n    node [shape=box, style=filled, fontname=\"sans-serif\", "
         "fontsize=11];");
    json_array_foreach (json_object_get(result, "exports"), index, item)
        print_item(item);
    json_array_foreach (json_object_get(result, "nodes"), index, item)
        if (!is_volume(item) || json_object_get(used, json_member_text(item, "name")) ||
            loose++ < MOST_LOOSE_VOLUMES)
            print_item(item);
    if (loose > MOST_LOOSE_VOLUMES)
        printf("    label=\"%zu more volumes are not drawn\";\n", loose - MOST_LOOSE_VOLUMES);
    puts("}");
    json_decref(used);
}
