/* config.c: sections to nodes and exports, linked by name and sorted from the bottom up. */
#include "config/config.h"

#include <string.h>
#include <strings.h>
#include <viola/volume.h>

#include "base/text.h"

#define ALLOW_STALE_HELP "may read a node that something else writes"

const struct viola_param *const node_keys = VIOLA_PARAMS(
    VIOLA_TEXT(struct node_config, on, "its children"),
    VIOLA_BOOL(struct node_config, read_only, "refuses writes, and writes nothing below"),
    VIOLA_BOOL(struct node_config, allow_stale, ALLOW_STALE_HELP),
    VIOLA_BOOL(struct node_config, allow_weaker, "may take a child that protects data less"),
    VIOLA_TEXT(struct node_config, fence_command, "shuts a former owner out of this sink",
               .flags = VIOLA_SECRET));

static const struct viola_param *const export_keys = VIOLA_PARAMS(
    VIOLA_TEXT(struct export_config, on, "the node to serve", .flags = VIOLA_REQUIRED),
    VIOLA_BOOL(struct export_config, read_only, "refuses writes"),
    VIOLA_BOOL(struct export_config, allow_stale, ALLOW_STALE_HELP),
    VIOLA_BOOL(struct export_config, is_default, "answers the empty name", .key = "default"),
    VIOLA_TEXT(struct export_config, device, "/dev/nbdN, or auto"),
    VIOLA_TEXT(struct export_config, description, "shown to clients"),
    VIOLA_TEXT(struct export_config, allow, "who may use it", .flags = PARAM_REPEATS),
    VIOLA_TEXT(struct export_config, single_writer, "others-read, yes or no"),
    VIOLA_BOOL(struct export_config, write_cache, "no makes every write FUA", .fallback = "yes"));

#define LONGEST_DESCRIPTION 4096
#define LAST_DEVICE 32767

bool key_is_secret(const struct viola_param *params, const char *key)
{
    const struct viola_param *param = params_find(params, key);

    param = param ? param : params_find(node_keys, key);
    return param && (param->flags & VIOLA_SECRET);
}

const struct export_config *config_find_export(const struct config *config, const char *name)
{
    for (size_t i = 0; i < config->export_count; i++)
        if (strcmp(config->exports[i].name, name) == 0)
            return &config->exports[i];
    return NULL;
}

struct origin origin_of_children(const struct section *section)
{
    const struct entry *entry = section_find(section, "on");

    return entry ? entry->origin : section->origin;
}

static bool is_type(const struct section *section, const char *type)
{
    return strcmp(section->type, type) == 0;
}

/* Exports and the cluster have namespaces of their own. */
static int check_name(const struct document *document, const struct section *section,
                      struct error *error)
{
    bool is_daemon = is_type(section, "daemon");

    if (is_daemon && *section->name)
        return FAIL_AT(error, section->origin, "the daemon has no name; write [daemon]");
    if (!is_daemon && !*section->name) {
        struct suggestion suggestion = {.typo = section->type};

        suggestion_offer(&suggestion, "daemon");
        return FAIL_AT(error, section->origin, "the section needs a name, as in [%s NAME]%s",
                       section->type, suggestion.hint);
    }
    for (const struct section *other = document->sections; other < section; other++)
        if (other->name == section->name &&
            is_type(other, "export") == is_type(section, "export") &&
            is_type(other, "cluster") == is_type(section, "cluster"))
            return FAIL_AT(error, section->origin, "'%s' is repeated (first at %s:%u); %s",
                           is_daemon ? "[daemon]" : section->name, other->origin.file,
                           other->origin.line, is_daemon ? "merge the two" : "rename one");
    return 0;
}

int parse_device(const char *text, int *index, struct error *error)
{
    const char *digits = text_after(text, "/dev/nbd");
    char *end = NULL;
    long number = digits && *digits >= '0' && *digits <= '9' ? strtol(digits, &end, 10) : 0;

    *index = ANY_DEVICE;
    if (strcasecmp(text, "auto") == 0)
        return 0;
    if (!end || *end || number > LAST_DEVICE)
        return FAIL(error, EINVAL, "'%.80s' is neither 'auto' nor one of /dev/nbd0 to /dev/nbd%d",
                    text, LAST_DEVICE);
    *index = (int)number;
    return 0;
}

static int check_device(const struct config *config, struct export_config *export,
                        struct error *error)
{
    struct origin origin = section_find(export->section, "device")->origin;

    if (parse_device(export->device, &export->device_index, error) < 0)
        return FAIL_AT(error, origin, "device: %s", error->text);
    if (strcmp(export->name, ".") == 0 || strcmp(export->name, "..") == 0)
        return FAIL_AT(error, origin, "/dev/viola/%s cannot be a link; rename the export",
                       export->name);
    for (const struct export_config *other = config->exports; other < export; other++)
        if (other->device && other->device_index == export->device_index &&
            export->device_index != ANY_DEVICE)
            return FAIL_AT(error, origin, "%s is taken by export '%s'; choose another, or 'auto'",
                           export->device, other->name);
    return 0;
}

static int add_export(struct config *config, const struct section *section, struct error *error)
{
    struct export_config *export = APPEND(config->exports, config->export_count);
    int err = params_check_keys(section, export_keys, NULL, error);

    export->section = section;
    export->name = section->name;
    if (!err)
        err = params_fill(section, export_keys, export, error);
    if (!err)
        err = sharing_parse(export, error);
    if (err)
        return err;
    if (export->description && strlen(export->description) > LONGEST_DESCRIPTION)
        return FAIL_AT(error, section_find(section, "description")->origin,
                       "the description is over the limit of %d bytes", LONGEST_DESCRIPTION);
    for (const struct export_config *other = config->exports; other < export; other++)
        if (export->is_default && other->is_default)
            return FAIL_AT(error, section_find(section, "default")->origin,
                           "export '%s' is already the default; keep one", other->name);
    return export->device ? check_device(config, export, error) : 0;
}

static int add_node(struct config *config, const struct section *section, struct error *error)
{
    struct node_config *node = must_calloc(1, sizeof(*node));

    *node = (struct node_config){.section = section, .name = section->name};
    *APPEND(config->nodes, config->node_count) = node;
    return params_fill(section, node_keys, node, error);
}

static int find_node(const struct config *config, const char *name, struct origin origin,
                     struct node_config **found, struct error *error)
{
    struct suggestion suggestion = {.typo = name};

    for (size_t i = 0; i < config->node_count; i++) {
        *found = config->nodes[i];
        if ((*found)->name == name)
            return 0;
    }
    for (size_t i = 0; i < config->node_count; i++)
        suggestion_offer(&suggestion, config->nodes[i]->name);
    return FAIL_AT(error, origin, "there is no node named '%.80s'%s", name,
                   *suggestion.hint ? suggestion.hint : "; add a section for it");
}

static int add_link(struct config *config, const char *name, struct origin origin,
                    struct node_config **link, struct error *error)
{
    const char *volume = strchr(name, '/') + 1;
    const char *owner_name =
        text_intern_and_free(must_format("%.*s", (int)(volume - 1 - name), name));
    struct node_config *owner = NULL;
    int err = find_node(config, owner_name, origin, &owner, error);

    if (err)
        return err;
    if (strchr(volume, '*'))
        return FAIL_AT(error, origin, "'%.80s': only an export takes a '*', and only as in '%s/*'",
                       name, owner->name);
    if (!*volume || strlen(volume) > VIOLA_MAX_VOLUME_NAME || !text_is_utf8(volume, strlen(volume)))
        return FAIL_AT(error, origin, "'%.80s': a volume's name is 1 to %d bytes of UTF-8", name,
                       VIOLA_MAX_VOLUME_NAME);

    struct section *section = must_calloc(1, sizeof(*section));
    *section = (struct section){text_intern("volume"), name, "/", origin};
    *link = must_calloc(1, sizeof(**link));
    **link = (struct node_config){section, name, owner->name, .read_only = strchr(volume, '@'),
                                  .is_link = true};
    *APPEND(config->nodes, config->node_count) = *link;
    return 0;
}

static int resolve_list(struct config *config, struct origin origin, const char *on,
                        struct node_config ***nodes, size_t *count, struct error *error)
{
    AUTO_FREE char *list = must_strdup(on ? on : "");
    char *rest = list;
    int err = 0;

    for (char *at = list; (at = strstr(at, "\xc2\xa0"));)
        memset(at, ' ', 2);
    for (char *name; !err && (name = strtok_r(rest, " \t,\"'", &rest));) {
        struct node_config *child = NULL;

        err = find_node(config, text_intern(name), origin, &child, error);
        if (err && strchr(name, '/') && *name != '/' && *name != '.')
            err = add_link(config, text_intern(name), origin, &child, error);
        for (size_t i = 0; !err && i < *count; i++)
            if ((*nodes)[i] == child)
                err = FAIL_AT(error, origin, "'%s' is listed twice", name);
        if (!err)
            *APPEND(*nodes, *count) = child;
    }
    return err;
}

static int resolve_node(struct config *config, struct node_config *node,
                        const struct viola_param *keys, struct error *error)
{
    int err = resolve_list(config, origin_of_children(node->section), node->on, &node->children,
                           &node->child_count, error);

    node->on_count = node->child_count;
    for (; !err && keys && keys->member; keys++) {
        const struct entry *entry = section_find(node->section, keys->key);
        size_t first = node->child_count;

        if (keys->type != VIOLA_TYPE_NODES || !entry)
            continue;
        err = resolve_list(config, entry->origin, entry->value, &node->children, &node->child_count,
                           error);
        struct viola_nodes nodes = {(uint32_t)first, (uint32_t)(node->child_count - first)};
        if (!err && keys->maximum && nodes.count > keys->maximum)
            err = FAIL_AT(error, entry->origin, "'%s' names %u nodes, and takes at most %u",
                          keys->key, nodes.count, (unsigned)keys->maximum);
        *APPEND(node->links, node->link_count) = (struct link_key){keys->key, nodes};
    }
    return err;
}

static int resolve_export(struct config *config, struct export_config *export, struct error *error)
{
    AUTO_FREE struct node_config **nodes = NULL;
    size_t count = 0;
    size_t length = strlen(export->on);

    export->is_wildcard = length > 2 && strcmp(export->on + length - 2, "/*") == 0;

    AUTO_FREE char *on = must_format("%.*s", (int)length - 2 * export->is_wildcard, export->on);
    int err = resolve_list(config, origin_of_children(export->section), on, &nodes, &count, error);
    if (!err && export->is_wildcard && (export->device || export->is_default))
        err = FAIL_AT(
            error, section_find(export->section, export->device ? "device" : "default")->origin,
            "an export on '%s' serves many nodes, so it can be neither a device nor the default",
            export->on);
    if (!err && export->device && config->cluster.name)
        err = FAIL_AT(error, section_find(export->section, "device")->origin,
                      "a 'device' could not follow its export to another host; use violactl "
                      "attach with the URI of each");
    if (!err && count != 1)
        err = FAIL_AT(error, origin_of_children(export->section),
                      "an export is on exactly one node, not %zu", count);
    export->node = err ? NULL : nodes[0];
    return err ? err : rules_parse(&export->rules, export->section, &config->settings, error);
}

struct sorter {
    struct node_config **sorted;
    size_t count;
    const struct node_config *path[CONFIG_MAX_DEPTH];
    struct error *error;
};

static int refuse_cycle(const struct sorter *sorter, size_t first, size_t depth)
{
    struct error names = {""};

    for (size_t i = first; i < depth; i++)
        error_format(&names, "%s%s -> ", names.text, sorter->path[i]->name);
    return FAIL_AT(sorter->error, origin_of_children(sorter->path[depth - 1]->section),
                   "the nodes form a cycle: %s%s", names.text, sorter->path[first]->name);
}

static int sort_from(struct sorter *sorter, struct node_config *node, size_t depth)
{
    for (size_t i = 0; i < depth; i++)
        if (sorter->path[i] == node)
            return refuse_cycle(sorter, i, depth);
    if (depth && depth + max_u64(node->height, 1) > CONFIG_MAX_DEPTH)
        return FAIL_AT(sorter->error, origin_of_children(sorter->path[0]->section),
                       "the graph under '%s' is over the limit of %d nodes deep",
                       sorter->path[0]->name, CONFIG_MAX_DEPTH);
    if (node->height)
        return 0;

    unsigned below = 0;
    sorter->path[depth] = node;
    for (size_t i = 0; i < node->child_count; i++) {
        int err = sort_from(sorter, node->children[i], depth + 1);
        if (err)
            return err;
        below = (unsigned)max_u64(below, node->children[i]->height);
    }
    node->height = below + 1;
    node->index = sorter->count;
    sorter->sorted[sorter->count++] = node;
    return 0;
}

static void count_users(struct config *config)
{
    for (size_t i = 0; i < config->node_count; i++)
        for (size_t child = 0; child < config->nodes[i]->child_count; child++)
            config->nodes[i]->children[child]->parent_count++;
    for (size_t i = 0; i < config->node_count; i++) {
        struct node_config *node = config->nodes[i];

        node->is_unused = !node->parent_count;
        for (size_t j = 0; j < config->export_count; j++)
            node->is_unused &= config->exports[j].node != node;
    }
}

/* A member that is being replaced is unused, and must open before the node that it is leaving. */
static void sort_unused_first(struct config *config, struct sorter *sorter)
{
    AUTO_FREE unsigned *ranks = must_calloc(config->node_count, sizeof(*ranks));

    count_users(config);
    for (size_t i = 0; i < config->node_count; i++) {
        ranks[i] = config->nodes[i]->is_unused ? config->nodes[i]->height : CONFIG_MAX_DEPTH + 1;
        config->nodes[i]->height = 0;
    }
    sorter->count = 0;
    for (unsigned rank = 1; rank <= CONFIG_MAX_DEPTH + 1; rank++)
        for (size_t i = 0; i < config->node_count; i++)
            if (ranks[i] == rank)
                sort_from(sorter, config->nodes[i], 0);
}

static int sort_nodes(struct config *config, struct error *error)
{
    struct sorter sorter = {.sorted = must_calloc(config->node_count, sizeof(struct node_config *)),
                            .error = error};
    int err = 0;

    for (size_t i = 0; !err && i < config->node_count; i++)
        err = sort_from(&sorter, config->nodes[i], 0);
    if (!err)
        sort_unused_first(config, &sorter);
    for (size_t i = 0; !err && i < config->node_count; i++)
        config->nodes[i] = sorter.sorted[i];
    free(sorter.sorted);
    return err;
}

int config_parse(struct config *config, keys_of_type *keys_of, struct error *error)
{
    int err = document_parse(&config->document, error);

    for (size_t i = 0; !err && i < config->document.section_count; i++) {
        const struct section *section = &config->document.sections[i];

        err = check_name(&config->document, section, error);
        if (!err && is_type(section, "cluster"))
            err = cluster_parse(&config->cluster, section, error);
        else if (!err && !is_type(section, "daemon"))
            err = (is_type(section, "export") ? add_export : add_node)(config, section, error);
    }
    if (!err)
        err = settings_parse(&config->settings, document_daemon_section(&config->document), error);
    /* Exports first, since the links that they add have to be resolved too. */
    for (size_t i = 0; !err && i < config->export_count; i++)
        err = resolve_export(config, &config->exports[i], error);
    for (size_t i = 0; !err && i < config->node_count; i++) {
        struct node_config *node = config->nodes[i];

        err = resolve_node(config, node,
                           node->is_link ? NULL : keys_of(&config->settings, node->section->type),
                           error);
    }
    return err ? err : sort_nodes(config, error);
}

void config_free(struct config *config)
{
    for (size_t i = 0; i < config->node_count; i++) {
        free(config->nodes[i]->children);
        free(config->nodes[i]->links);
        if (config->nodes[i]->is_link)
            free((void *)config->nodes[i]->section);
        free(config->nodes[i]);
    }
    free(config->nodes);
    for (size_t i = 0; i < config->export_count; i++)
        free(config->exports[i].rules.items);
    free(config->exports);
    settings_free(&config->settings);
    document_free(&config->document);
}
