/*
 * audit.c: the report of `violactl access`.
 *
 * The report decides nothing itself. It makes up a sample client for each line that could admit
 * someone, and asks access_judge() what that client would get.
 */
#include <unistd.h>

#include "base/text.h"
#include "config/config.h"
#include "export/access.h"
#include "graph/volume/volume.h"

/* Stands for a certificate or key whose name no line asks for. */
#define ANY_NAME "(any)"

/* A made-up client, described by the `allow` lines that it matches: at most one of each kind. */
struct sample {
    const struct rule *lines[RULE_ANYONE];
};

struct samples {
    struct sample *items;
    size_t count;
};

struct audit {
    const struct graph *graph;
    const json_t *listeners;
    struct rules defaults; /* whom an export without `allow` may admit */
    json_t *entries;
};

json_t *audit_origin(struct origin origin)
{
    return json_text(format_line("%s:%u", origin.file, origin.line).text);
}

/* Whether every client that matches `narrow` also matches `wide`. Both are of one kind. */
static bool is_within(const struct rule *narrow, const struct rule *wide)
{
    if (wide->kind == RULE_RANGE)
        return narrow->prefix_bits >= wide->prefix_bits &&
               rule_covers_address(wide, &narrow->network);
    if (wide->kind == RULE_USER || wide->kind == RULE_GROUP)
        return narrow->id == wide->id;
    return strcmp(wide->name, ANY_NAME) == 0 || strcmp(narrow->name, wide->name) == 0;
}

/* Makes the sample match the line too. Returns false if no client could match both. */
static bool add_line(struct sample *sample, const struct rule *line)
{
    if (line->kind == RULE_ANYONE)
        return true;

    const struct rule **held = &sample->lines[line->kind];
    if (*held && is_within(*held, line))
        return true;
    if (*held && !is_within(line, *held))
        return false;
    *held = line;
    return !(sample->lines[RULE_CERTIFICATE] && sample->lines[RULE_PSK]);
}

/* Whether `wide` stands for all the clients that `narrow` does. */
static bool includes(const struct sample *wide, const struct sample *narrow)
{
    for (size_t kind = 0; kind < COUNT_OF(wide->lines); kind++)
        if (wide->lines[kind] &&
            !(narrow->lines[kind] && is_within(narrow->lines[kind], wide->lines[kind])))
            return false;
    return true;
}

static void add_sample(struct samples *samples, struct sample sample)
{
    for (size_t i = 0; i < samples->count; i++)
        if (includes(&samples->items[i], &sample) && includes(&sample, &samples->items[i]))
            return;
    *APPEND(samples->items, samples->count) = sample;
}

/* Replaces each sample by those that also match one of the lines. */
static void refine(struct samples *samples, const struct rules *lines)
{
    struct samples refined = {0};

    for (size_t i = 0; i < samples->count; i++) {
        for (size_t line = 0; line < lines->count; line++) {
            struct sample sample = samples->items[i];

            if (add_line(&sample, &lines->items[line]))
                add_sample(&refined, sample);
        }
    }
    free(samples->items);
    *samples = refined;
}

static struct verdict judge_sample(const struct route *route, const struct served *volume,
                                   const struct sample *sample, bool is_unix)
{
    const struct rule *user = sample->lines[RULE_USER], *group = sample->lines[RULE_GROUP];
    const struct rule *range = sample->lines[RULE_RANGE], *key = sample->lines[RULE_PSK];
    const struct rule *named = key ? key : sample->lines[RULE_CERTIFICATE];
    struct error identity = {""};
    struct client client = {.peer = {.fd = -1,
                                     .is_unix = is_unix,
                                     .has_user = user,
                                     .uid = user ? user->id : (uid_t)-1,
                                     .gid = group ? group->id : (gid_t)-1},
                            .identity = identity.text};

    /* No client of this listener is of the sample's kind. */
    if ((is_unix ? range : group) ||
        (named && !tls_is_offered(route->checked->config.settings.tls)))
        return (struct verdict){ACCESS_NONE};
    if (range)
        client.peer.address = range->network;
    if (named)
        error_format(&identity, "%s:%s", key ? "psk" : "cert", named->name);
    return access_judge(route, volume, &client);
}

static json_t *describe_sample(const struct sample *sample)
{
    static const char *const prefixes[RULE_ANYONE] = {[RULE_USER] = "user:",
                                                      [RULE_GROUP] = "group:",
                                                      [RULE_CERTIFICATE] = "cert:",
                                                      [RULE_PSK] = "psk:",
                                                      [RULE_RANGE] = ""};
    struct error text = {""};

    for (size_t kind = 0; kind < COUNT_OF(sample->lines); kind++)
        if (sample->lines[kind])
            error_format(&text, "%s%s%s%s", text.text, *text.text ? " and " : "", prefixes[kind],
                         sample->lines[kind]->name);
    return json_text(*text.text ? text.text : "anyone");
}

/* Whether a wider sample already gets as much access, so that this sample needs no row. */
static bool is_implied(const struct route *route, const struct served *volume,
                       const struct samples *samples, const struct sample *sample, bool is_unix)
{
    enum access access = judge_sample(route, volume, sample, is_unix).access;

    for (const struct sample *other = samples->items; other < samples->items + samples->count;
         other++)
        if (other != sample && includes(other, sample) &&
            judge_sample(route, volume, other, is_unix).access >= access)
            return true;
    return false;
}

/* The listeners on which a sample gets the same right share a row. */
static void add_rows(const struct audit *audit, const struct route *route,
                     const struct served *volume, const struct samples *samples,
                     const struct sample *sample, json_t *rows)
{
    json_t *row_of[ACCESS_WRITE + 1] = {0};

    json_for_each (listener, audit->listeners) {
        bool is_unix = text_after(json_string_value(listener), "unix:");
        struct verdict verdict = judge_sample(route, volume, sample, is_unix);
        json_t **row = &row_of[verdict.access];

        if (verdict.access == ACCESS_NONE || is_implied(route, volume, samples, sample, is_unix))
            continue;
        if (!*row) {
            *row = json_pack("{s:o, s:s, s:[], s:o}", "who", describe_sample(sample), "access",
                             verdict.access == ACCESS_WRITE ? "write" : "read", "through", "line",
                             verdict.rule ? audit_origin(verdict.rule->origin)
                                          : json_string("default"));
            json_array_append_new(rows, *row);
        }
        json_array_append(json_object_get(*row, "through"), listener);
    }
}

static json_t *describe_clients(const struct audit *audit, const struct route *route,
                                const struct served *volume)
{
    const struct rules *own = &route->export->rules;
    struct samples samples = {0};
    json_t *rows = json_array();

    add_sample(&samples, (struct sample){0});
    refine(&samples, own->count ? own : &audit->defaults);
    for (size_t i = 0; i < route->limit_count; i++)
        if (route->limits[i].export->rules.count && limit_covers(&route->limits[i], volume))
            refine(&samples, &route->limits[i].export->rules);
    for (size_t i = 0; i < samples.count; i++)
        add_rows(audit, route, volume, &samples, &samples.items[i], rows);
    free(samples.items);
    return rows;
}

static json_t *describe_limits(const struct route *route, const struct served *volume)
{
    const struct export_config *last = NULL;
    json_t *limits = json_array();

    for (size_t i = 0; i < route->limit_count; i++) {
        const struct export_config *export = route->limits[i].export;

        if (export == last || !limit_covers(&route->limits[i], volume))
            continue;
        last = export;
        json_array_append_new(limits, json_pack("{s:s, s:o}", "export", export->name, "line",
                                                audit_origin(export->section->origin)));
    }
    return limits;
}

static const char *describe_sharing(const struct route *route, const struct served *volume)
{
    static const char *const words[] = {[SHARING_ALL_WRITE] = "any number of hosts",
                                        [SHARING_OTHERS_READ] = "one host, and others may read",
                                        [SHARING_OTHERS_REFUSED] =
                                            "one host, and others are refused"};

    if (export_is_read_only(route->checked, route->export) || (volume && strchr(volume->name, '@')))
        return "no host";
    struct error node = format_line("%s%s%s", route->export->node->name, volume ? "/" : "",
                                    volume ? volume->name : "");
    return words[sharing_of(&route->checked->config, route->export, node.text)];
}

static json_t *add_entry(const struct audit *audit, const struct route *route,
                         const struct served *volume)
{
    const struct export_config *export = route->export;
    json_t *entry =
        json_pack("{s:s, s:o, s:o, s:o, s:o, s:s}", "name", export->name, "on",
                  json_text(export->on), "line", audit_origin(export->section->origin), "clients",
                  describe_clients(audit, route, volume), "limited-by",
                  describe_limits(route, volume), "written-by", describe_sharing(route, volume));

    if (export->device)
        json_object_set_new(
            entry, "device",
            json_pack("{s:o, s:s, s:o}", "path", json_sprintf("/dev/viola/%s", export->name),
                      "access", export_is_read_only(route->checked, export) ? "read" : "write",
                      "line", audit_origin(section_find(export->section, "device")->origin)));
    json_array_append_new(audit->entries, entry);
    return entry;
}

/* The hash is equal for volumes to which the same rules apply. */
static uint64_t hash_rules(const struct route *route, const struct served *volume)
{
    uint64_t hash = hash_text(0, describe_sharing(route, volume));

    for (size_t i = 0; i < route->limit_count; i++)
        if (limit_covers(&route->limits[i], volume))
            hash = hash_text(hash, route->limits[i].export->name);
    return hash;
}

/* `only` is a volume's name, or NULL. */
static void add_wildcard(const struct audit *audit, const struct route *route, const char *only)
{
    const struct viola_node *owner = graph_find_node(audit->graph, route->export->node->name);
    json_auto_t *groups = json_object();

    list_for_each (struct viola_node, node, owner ? &owner->volume.list : &(struct list){0}) {
        struct served volume = served_volume(viola_volume_name(owner, node->name), node);

        if ((only && strcmp(only, volume.name) != 0) || !node_is_open(node) ||
            volume_has_layer(node, route->checked))
            continue;

        uint64_t key = hash_rules(route, &volume);
        json_t *names = json_object_getn(groups, (const char *)&key, sizeof(key));
        if (!names) {
            names = json_array();
            json_object_setn_new_nocheck(groups, (const char *)&key, sizeof(key), names);
            json_object_set(add_entry(audit, route, &volume), "volumes", names);
        }
        json_array_append_new(names, json_text(volume.name));
    }
    if (!only && !json_object_size(groups)) {
        struct served future = served_volume("", NULL);

        json_object_set_new(add_entry(audit, route, &future), "volumes", json_array());
    }
}

static struct rules list_defaults(const struct settings *settings)
{
    struct rules rules = {0};

    *APPEND(rules.items, rules.count) = (struct rule){RULE_USER, "root", 0};
    *APPEND(rules.items, rules.count) =
        (struct rule){RULE_USER, text_intern(format_line("%u", geteuid()).text), geteuid()};
    *APPEND(rules.items, rules.count) =
        (struct rule){RULE_GROUP, text_intern(format_line("%u", getegid()).text), getegid()};
    if (settings->tls_dir)
        *APPEND(rules.items, rules.count) = (struct rule){RULE_CERTIFICATE, ANY_NAME};
    if (settings->tls_psk)
        *APPEND(rules.items, rules.count) = (struct rule){RULE_PSK, ANY_NAME};
    return rules;
}

json_t *audit_exports(const struct graph *graph, const json_t *listeners, const char *only)
{
    const struct config *config = &graph->checked->config;
    struct audit audit = {graph, listeners, list_defaults(&config->settings), json_array()};

    for (size_t i = 0; i < config->export_count; i++) {
        const struct export_config *export = &config->exports[i];
        const char *rest = only ? text_after(only, export->name) : "";
        CLEANUP(route_close) struct route route = {0};

        if (!rest || (*rest && !(*rest == '/' && export->is_wildcard)))
            continue;
        route_open(&route, graph->checked, graph, export);
        if (export->is_wildcard)
            add_wildcard(&audit, &route, *rest ? rest + 1 : NULL);
        else
            add_entry(&audit, &route, NULL);
    }
    free(audit.defaults.items);
    return audit.entries;
}
