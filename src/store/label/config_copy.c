/* config_copy.c: the copy of the config beside each label, for `violactl scan`. */
#include <stdlib.h>

#include "base/fs.h"
#include "base/text.h"
#include "store/store.h"

/* Marks every node that is connected to a marked node. */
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

        if (!key_is_secret(params, entry->key))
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
        json_object_set_new(section, "id", json_bits(node->backing.stable_id));
        json_object_set_new(section, "size", json_bits(node->size));
    }
    return section;
}

json_t *config_copy_sections(const struct viola_node *node)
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
    const struct config_header *header = block;

    if (header->length > CONFIG_BYTES - sizeof(*header) ||
        !is_sealed(header, sizeof(*header) + header->length, CONFIG_MAGIC, &owner))
        return NULL;
    return json_loadb((const char *)(header + 1), header->length, 0, NULL);
}

static json_t *config_for(const struct viola_child *holder, json_t *sections)
{
    return json_pack("{s:s, s:O}", "holder", viola_child_name(holder), "sections", sections);
}

/* Consumes the caller's reference to `config`. */
static char *text_of(json_t *config)
{
    char *text = json_dumps(config, JSON_COMPACT);

    json_decref(config);
    return text ? text : must_strdup("{}");
}

char *viola_describe_graph(struct viola_node *node, struct viola_child *holder)
{
    json_t *sections = config_copy_sections(node);
    char *text = text_of(config_for(holder, sections));

    json_decref(sections);
    return text;
}

/* NULL if the copy is damaged or cannot be read. */
static json_t *read_copy(struct store *store, struct viola_child *edge, unsigned area)
{
    void *block = buffer_get(&store->staging, CONFIG_BYTES);
    int err =
        copy_read((struct copy){edge, area * AREA_STRIDE + CONFIG_OFFSET}, block, CONFIG_BYTES);
    json_t *found = err ? NULL : config_copy_parse(block, store->label.seal.owner);

    viola_buffer_put(block);
    return found;
}

static int write_copy(struct store *store, struct copy copy, const char *text)
{
    size_t length = strlen(text), used = sizeof(struct config_header) + length;

    if (used > CONFIG_BYTES) {
        log_about(LEVEL_WARNING, store->node->name,
                  "the config is too large to be copied beside its labels");
        return 0;
    }

    /* All of the space is written, so that no key survives from a longer copy. */
    struct config_header *header =
        memset(buffer_get(&store->staging, CONFIG_BYTES), 0, CONFIG_BYTES);
    header->length = length;
    memcpy(header + 1, text, length);
    seal_block(header, used, CONFIG_MAGIC, store->label.seal.owner);

    int err = copy_write(copy, header, CONFIG_BYTES);
    viola_buffer_put(header);
    return err;
}

static int save_on(struct store *store, struct viola_child *edge, unsigned area, json_t *sections,
                   bool *has_written)
{
    json_t *config = config_for(edge, sections), *found = read_copy(store, edge, area);

    json_object_del(found, "written");
    bool is_saved = json_equal(found, config);
    json_decref(found);
    if (is_saved) {
        json_decref(config);
        return 0;
    }
    json_object_set_new(config, "written", json_bits(host->wall_time()));

    char *text = text_of(config);
    int err = write_copy(store, (struct copy){edge, area * AREA_STRIDE + CONFIG_OFFSET}, text);
    *has_written = true;
    free(text);
    return err;
}

int config_copy_save(struct store *store, json_t *sections)
{
    char *text = json_dumps(sections, JSON_COMPACT);
    uint64_t hash = hash_text(0, text ? text : "");
    int err = 0;

    free(text);
    if (hash == store->config_copy.saved_hash)
        return 0;
    for (unsigned area = 0; area < AREA_COUNT; area++) {
        bool has_written = false;

        for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++)
            if (member_holds_metadata(store, slot))
                err = save_on(store, store->members[slot].edge, area, sections, &has_written);
        if (!err && has_written)
            err = members_flush(store, FLUSH_METADATA);
    }
    store->config_copy.saved_hash = err ? 0 : hash;
    return err;
}

const json_t *config_copy_find(const json_t *config, const char *name)
{
    const json_t *section;
    size_t index;

    json_array_foreach (json_object_get(config, "sections"), index, section) {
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
    json_t *config = NULL;
    struct error keys = {""};

    for (unsigned area = 0; !config && area < AREA_COUNT; area++)
        config = read_copy(store, edge, area);

    for (const struct viola_param *param = store->node->layer->params; config && param->member;
         param++) {
        const char *value =
            config_copy_value(config_copy_find(config, store->label.name), param->key);

        value = value ? value : param->fallback;
        if (value && param_fixes_layout(param))
            error_format(&keys, "%s%s%s = %s", keys.text, *keys.text ? ", " : "", param->key,
                         value);
    }
    json_decref(config);
    return *keys.text ? keys : (struct error){"other keys"};
}

const char *config_copy_word(const json_t *pair, size_t index)
{
    json_t *holder = json_pack("{s:O*}", "word", json_array_get(pair, index));
    const char *word = json_member_interned(holder, "word");

    json_decref(holder);
    return word ? word : "";
}
