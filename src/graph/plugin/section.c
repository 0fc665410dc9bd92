/* section.c: what a layer may read of the rest of the config. A section is a node_config. */
#include "base/text.h"
#include "graph/plugin/job.h"

static const struct node_config *config_of(const struct viola_section *section)
{
    return (const struct node_config *)section;
}

const struct viola_section *viola_own_section(const struct viola_node *node)
{
    return (const struct viola_section *)node->spec->config;
}

const struct viola_section *viola_next_section(const struct viola_node *node, const char *type,
                                               const struct viola_section *previous)
{
    const struct config *config = &node->spec->checked->config;

    for (size_t i = previous ? config_of(previous)->index + 1 : 0; i < config->node_count; i++)
        if (strcmp(config->nodes[i]->section->type, type) == 0)
            return (const struct viola_section *)config->nodes[i];
    return NULL;
}

const char *viola_section_name(const struct viola_section *section)
{
    return config_of(section)->name;
}

const char *viola_section_directory(const struct viola_section *section)
{
    return config_of(section)->section->directory;
}

bool viola_sections_share_children(const struct viola_section *a, const struct viola_section *b)
{
    const struct node_config *first = config_of(a), *second = config_of(b);
    bool are_same = first->on_count == second->on_count;

    for (size_t i = 0; are_same && i < first->on_count; i++)
        are_same = first->children[i] == second->children[i];
    return are_same;
}

int viola_section_read(struct viola_node *node, const struct viola_section *section,
                       const struct viola_param *table, void *state)
{
    AUTO_FREE struct viola_param *copy = plugin_copy_table(table, node->layer->param_size);

    return params_fill(config_of(section)->section, copy, state, node_reason(node));
}

/* The hashes are added up, since sections can come in any order. */
void viola_heed(struct viola_node *node, const struct viola_section *section)
{
    const struct section *text = config_of(section)->section;
    uint64_t hash = hash_text(hash_text(0, text->name), text->directory);

    for (size_t i = 0; i < text->entry_count; i++)
        hash = hash_text(hash_text(hash, text->entries[i].key), text->entries[i].value);
    node->declared.sections_hash += hash;
}
