/* plan_text.c: a plan as the lines that `apply` prints. */

#include "graph/change/plan.h"

static const char *value_text(const struct section *section, const char *key)
{
    const struct entry *entry = section_find(section, key);

    return entry ? entry->value : "(unset)";
}

/* Lists the keys whose text differs, since text is what the operator edited. False if none does. */
static bool list_changed_keys(const struct section *before, const struct section *after,
                              const struct viola_param *params, struct error *list)
{
    *list = (struct error){""};
    for (size_t i = 0; i < after->entry_count + before->entry_count; i++) {
        bool is_present = i < after->entry_count;
        const struct entry *entry =
            is_present ? &after->entries[i] : &before->entries[i - after->entry_count];
        const char *key = entry->key, *old = value_text(before, key), *new = value_text(after, key);

        /* A key can have several lines, and only its first counts. */
        if (section_find(is_present ? after : before, key) != entry ||
            (is_present ? strcmp(old, new) == 0 : section_find(after, key) != NULL))
            continue;
        error_format(list, "%s%s %s", list->text, *list->text ? "," : ":", key);
        if (!key_is_secret(params, key))
            error_format(list, "%s %s -> %s", list->text, old, new);
    }
    return *list->text;
}

static bool describe_step(const struct plan *plan, const struct step *step)
{
    const struct section *section = step->spec->config->section;
    const struct viola_node *node = step->node;
    struct error keys;

    if (step->spec->config->is_link)
        return false;
    if (!node) {
        graph_print(plan->graph, "add %s %s", section->type, section->name);
        return true;
    }

    bool is_edited =
        list_changed_keys(node->spec->config->section, section, node->layer->params, &keys);
    bool is_reopened = step->action == ACTION_REOPEN && node_is_open(node);
    if (is_reopened || is_edited)
        graph_print(plan->graph, "%s %s %s%s",
                    !is_reopened                          ? "change"
                    : step->identity == node->id.identity ? "reopen"
                                                          : "replace",
                    section->type, section->name, keys.text);
    return is_reopened || is_edited;
}

static bool describe_export(const struct plan *plan, const struct export_config *config)
{
    const struct export *export = graph_find_export(plan->graph, config->name);
    struct error keys;

    if (!export) {
        graph_print(plan->graph, "add export %s", config->name);
        return true;
    }

    bool is_edited = list_changed_keys(export->config->section, config->section, NULL, &keys);
    bool is_replaced = plan_harm_to(plan, export);
    if (is_edited || is_replaced)
        graph_print(plan->graph, "%s export %s%s", is_replaced ? "replace" : "change", config->name,
                    keys.text);
    return is_edited || is_replaced;
}

size_t plan_describe(const struct plan *plan)
{
    const struct config *config = &plan->checked->config;
    size_t count = 0;

    list_for_each (struct export, export, &plan->graph->exports) {
        if (!export->is_from_wildcard && !plan_find_export(plan, export->name)) {
            graph_print(plan->graph, "remove export %s", export->name);
            count++;
        }
    }
    list_for_each_reverse (struct viola_node, node, &plan->graph->nodes) {
        if (!node->spec->config->is_link && !plan_find_step(plan, node->name)) {
            graph_print(plan->graph, "remove %s %s", node->layer->name, node->name);
            count++;
        }
    }
    for (size_t i = 0; i < plan->step_count; i++)
        count += describe_step(plan, &plan->steps[i]);
    for (size_t i = 0; i < config->export_count; i++)
        count += describe_export(plan, &config->exports[i]);
    return count;
}
