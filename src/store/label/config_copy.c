/* config_copy.c: the copy of the graph beside each label, for `violactl scan`. */
#include "store/label/config_copy.h"

#include <stdlib.h>
#include <string.h>

#include "base/fs.h"
#include "base/text.h"
#include "graph/core/graph.h"
#include "store/store.h"

/* Marks the nodes that are connected to the one that is marked already. */
static void mark_hierarchy(const struct config *config, bool *is_marked)
{
    for (bool has_spread = true; has_spread;) {
        has_spread = false;
        for (size_t i = 0; i < config->node_count; i++) {
            for (size_t j = 0; j < config->nodes[i]->child_count; j++) {
                bool *child = &is_marked[config->nodes[i]->children[j]->index];

                has_spread |= *child != is_marked[i];
                *child = is_marked[i] = *child || is_marked[i];
            }
        }
    }
}

static json_t *config_copy_section(const struct section *section, const struct viola_param *params)
{
    json_t *keys = json_array();

    for (size_t i = 0; i < section->entry_count; i++) {
        const struct entry *entry = &section->entries[i];
        const struct viola_param *param = params_find(params, entry->key);
        bool is_path = param && param->type == VIOLA_TYPE_PATH;
        char *value =
            is_path ? path_from(section->directory, entry->value) : must_strdup(entry->value);

        if (!param || !(param->flags & VIOLA_SECRET))
            json_array_append_new(keys, json_pack("[s, o]", entry->key, json_bytes(value)));
        free(value);
    }
    return json_pack("{s:s, s:s, s:o}", "type", section->type, "name", section->name, "keys", keys);
}

static json_t *config_copy_node(const struct graph *graph, const struct node_spec *spec)
{
    const struct viola_param *params = spec->plugin->layer.params;
    const struct viola_node *node = graph_find_node(graph, spec->config->name);
    json_t *section = config_copy_section(spec->config->section, params);

    for (const struct viola_param *param = params; spec->backing_path && param->member; param++)
        if (param->flags & VIOLA_BACKING)
            json_object_set_new(section, "path-key", json_string(param->key));
    if (spec_has_flag(spec, VIOLA_ENCRYPTS))
        json_object_set_new(section, "encrypts", json_true());
    if (spec->backing_path && node && node_is_open(node)) {
        json_object_set_new(section, "id", json_bits(node->backing.lasting));
        json_object_set_new(section, "size", json_bits(node->size));
    }
    return section;
}

json_t *config_copy_graph(const struct viola_node *node)
{
    const struct checked_config *checked = node->spec->checked;
    const struct config *config = &checked->config;
    bool *is_marked = must_calloc(config->node_count, sizeof(*is_marked));
    json_t *sections = json_array();

    is_marked[node->spec->config->index] = true;
    mark_hierarchy(config, is_marked);
    for (size_t i = 0; i < config->node_count; i++)
        if (is_marked[i] && !config->nodes[i]->is_link)
            json_array_append_new(sections, config_copy_node(node->graph, &checked->nodes[i]));
    for (size_t i = 0; i < config->export_count; i++)
        if (is_marked[config->exports[i].node->index])
            json_array_append_new(sections, config_copy_section(config->exports[i].section, NULL));
    free(is_marked);
    return sections;
}

json_t *config_copy_parse(const void *block, struct uuid owner)
{
    const struct graph_header *header = block;

    if (header->length > GRAPH_BYTES - sizeof(*header) ||
        !is_sealed(header, sizeof(*header) + header->length, GRAPH_MAGIC, &owner))
        return NULL;
    return json_loadb((const char *)(header + 1), header->length, 0, NULL);
}

static json_t *graph_for(const struct viola_child *holder, json_t *sections)
{
    return json_pack("{s:s, s:O}", "holder", viola_child_name(holder), "sections", sections);
}

/* Takes over the graph. */
static char *text_of(json_t *graph)
{
    char *text = json_dumps(graph, JSON_COMPACT);

    json_decref(graph);
    return text ? text : must_strdup("{}");
}

char *viola_describe_graph(struct viola_node *node, struct viola_child *holder)
{
    json_t *sections = config_copy_graph(node);
    char *text = text_of(graph_for(holder, sections));

    json_decref(sections);
    return text;
}

static bool is_saved(struct store *store, struct copy copy, const json_t *graph)
{
    void *block = buffer_get(&store->staging, GRAPH_BYTES);
    json_t *found = copy_read(copy, block, GRAPH_BYTES)
                        ? NULL
                        : config_copy_parse(block, store->label.seal.owner);

    viola_buffer_put(block);
    json_object_del(found, "written");

    bool is_same = json_equal(found, graph);
    json_decref(found);
    return is_same;
}

static int write_graph(struct store *store, struct copy copy, const char *text)
{
    size_t length = strlen(text), used = sizeof(struct graph_header) + length;

    if (used > GRAPH_BYTES) {
        log_about(LEVEL_WARNING, store->node->name, "the graph is too large for its labels");
        return 0;
    }

    size_t size = align_up(used, BLOCK_BYTES);
    struct graph_header *header = memset(buffer_get(&store->staging, size), 0, size);
    header->length = length;
    memcpy(header + 1, text, length);
    seal_block(header, used, GRAPH_MAGIC, store->label.seal.owner);

    int err = copy_write(copy, header, size);
    viola_buffer_put(header);
    return err;
}

static int save_on(struct store *store, struct viola_child *edge, unsigned front, json_t *sections,
                   bool *has_written)
{
    struct copy copy = {edge, front * FRONT_STRIDE + GRAPH_OFFSET};
    json_t *graph = graph_for(edge, sections);

    if (is_saved(store, copy, graph)) {
        json_decref(graph);
        return 0;
    }
    json_object_set_new(graph, "written", json_bits(host->wall_time()));

    char *text = text_of(graph);
    int err = write_graph(store, copy, text);
    *has_written = true;
    free(text);
    return err;
}

int config_copy_save(struct store *store, json_t *graph)
{
    char *text = json_dumps(graph, JSON_COMPACT);
    uint64_t hash = hash_text(0, text ? text : "");
    int err = 0;

    free(text);
    if (hash == store->graph_hash)
        return 0;
    for (unsigned front = 0; front < FRONT_COUNT; front++) {
        bool has_written = false;

        for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++)
            if (member_holds_metadata(store, slot))
                err = save_on(store, store->members[slot].edge, front, graph, &has_written);
        if (!err && has_written)
            err = members_flush(store, FLUSH_METADATA);
    }
    store->graph_hash = err ? 0 : hash;
    return err;
}

const json_t *config_copy_find(const json_t *graph, const char *name)
{
    const json_t *section;
    size_t index;

    json_array_foreach (json_object_get(graph, "sections"), index, section) {
        const char *type = json_member_text(section, "type"),
                   *own = json_member_text(section, "name");

        if (type && own && name && strcmp(type, "export") != 0 && strcmp(own, name) == 0)
            return section;
    }
    return NULL;
}

const char *config_copy_value(const json_t *section, const char *key)
{
    const json_t *pair;
    size_t index;

    json_array_foreach (json_object_get(section, "keys"), index, pair)
        if (strcmp(config_copy_word(pair, 0), key) == 0)
            return config_copy_word(pair, 1);
    return NULL;
}

struct error config_copy_layout_keys(struct store *store, struct viola_child *edge)
{
    void *block = buffer_get(&store->staging, GRAPH_BYTES);
    json_t *graph = NULL;
    struct error keys = {""};

    for (unsigned front = 0; !graph && front < FRONT_COUNT; front++)
        if (!copy_read((struct copy){edge, front * FRONT_STRIDE + GRAPH_OFFSET}, block,
                       GRAPH_BYTES))
            graph = config_copy_parse(block, store->label.seal.owner);
    viola_buffer_put(block);

    for (const struct viola_param *param = store->node->layer->params; graph && param->member;
         param++) {
        const char *value =
            config_copy_value(config_copy_find(graph, store->label.name), param->key);

        value = value ? value : param->fallback;
        if (value && param_fixes_layout(param))
            error_format(&keys, "%s%s%s = %s", keys.text, *keys.text ? ", " : "", param->key,
                         value);
    }
    json_decref(graph);
    return *keys.text ? keys : (struct error){"other keys"};
}

const char *config_copy_word(const json_t *pair, size_t index)
{
    json_t *holder = json_pack("{s:O*}", "word", json_array_get(pair, index));
    const char *word = json_member_interned(holder, "word");

    json_decref(holder);
    return word ? word : "";
}
