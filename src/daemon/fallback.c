/* fallback.c: serving the last good config of a hierarchy, and keeping the record of it. */
#include "control/last_good.h"
#include "daemon/daemon.h"
#include "export/route.h"
#include "graph/change/plan.h"
#include "graph/check/checked_config.h"
#include "graph/fault/advice.h"
#include "store/hooks.h"

static json_t *refusals;  /* as problems of `status` */
static bool keeps_record; /* the running config has a refused edit */

struct merge {
    const struct checked_config *file, *good;
    bool *goes_back; /* for each hierarchy, by the index of its first sink */
    struct document document;
};

/* Each section gets a source of its own, so that its relative paths start where they did. */
static void add_section(struct merge *merge, const struct section *section, const char *key,
                        const char *value)
{
    struct source source = {section->origin.file, section->directory};
    size_t length;
    FILE *text = must_have(open_memstream(&source.text, &length));

    fprintf(text, "[%s %s]\n", section->type, section->name);
    for (size_t i = 0; i < section->entry_count; i++) {
        const struct entry *entry = &section->entries[i];

        if (key && strcmp(entry->key, key) == 0)
            continue;
        fprintf(text, "%s = \"", entry->key);
        for (const char *at = entry->value; *at; at++)
            fprintf(text, "%s%c", strchr("\"\\", *at) ? "\\" : "", *at);
        fputs("\"\n", text);
    }
    if (key)
        fprintf(text, "%s = %s\n", key, value);
    fclose(text);
    *APPEND(merge->document.sources, merge->document.source_count) = source;
}

static bool goes_back(const struct merge *merge, const struct node_spec *spec)
{
    return merge->goes_back[spec->first_sink->config->index];
}

/* A new node is left out, and a node that has been made read-only stays read-only. */
static void merge_node(struct merge *merge, const struct node_spec *spec)
{
    const struct node_spec *good = checked_config_find(merge->good, spec->config->name);

    if (!goes_back(merge, spec) || (good && !spec->config->child_count))
        add_section(merge, spec->config->section, NULL, NULL);
    else if (good && good->config->child_count)
        add_section(merge, good->config->section, spec->config->read_only ? "read-only" : NULL,
                    "yes");
}

/* Finds this node's counterpart in the last good config. Returns NULL if the counterpart would show
 * other bytes than the file means, as it would without a new slice or a new cipher. */
static const struct node_spec *stand_in(const struct merge *merge, const struct node_spec *spec)
{
    const struct node_spec *good = checked_config_find(merge->good, spec->config->name);

    if (spec->config->is_link)
        return stand_in(merge, spec_child(spec, 0)) ? spec : NULL;
    if (!good) {
        bool keeps_offsets = spec->is_transparent || spec_has_flag(spec, VIOLA_END_TO_END);

        return keeps_offsets && !spec->config->read_only ? stand_in(merge, spec_child(spec, 0))
                                                         : NULL;
    }
    /* A store's labels, or a layer's own header, decide which data the node shows. */
    if (!good->config->child_count || (good->has_store && !good->is_transparent))
        return spec;
    if (!spec->config->child_count ||
        (!good->plugin->layer.init && spec_layout_hash(good) != spec_layout_hash(spec)))
        return NULL;
    if (good->plugin->layer.init && spec_is_shifted(spec_child(spec, 0), spec_child(good, 0)))
        return spec;

    const struct node_spec *child = stand_in(merge, spec_child(spec, 0));
    return child && child->config->name == good->config->children[0]->name ? spec : NULL;
}

/* An export keeps the file's access rules, so it must show the data that those rules are meant for.
 * Returns NULL if no node shows that data. */
static const struct node_spec *node_to_serve(struct merge *merge,
                                             const struct export_config *export)
{
    const struct node_spec *spec = spec_of(merge->file, export->node);

    return goes_back(merge, spec) ? stand_in(merge, spec) : spec;
}

/* An export that is left out no longer limits the other routes to its data. Clones are not known
 * before the graph opens, so every export that it could limit is left out too. */
static bool loses_a_limit(struct merge *merge, const struct export_config *export)
{
    const struct config *config = &merge->file->config;

    for (size_t i = 0; i < config->export_count; i++)
        if (export_can_limit(merge->file, &config->exports[i], export) &&
            !node_to_serve(merge, &config->exports[i]))
            return true;
    return false;
}

static void merge_export(struct merge *merge, const struct export_config *export)
{
    const struct node_spec *spec = spec_of(merge->file, export->node);
    const struct node_spec *node = node_to_serve(merge, export);

    if (node && !loses_a_limit(merge, export))
        add_section(merge, export->section, node == spec ? NULL : "on", node->config->name);
    else
        log_error("export '%s' is not served, since it needs the edit that is refused",
                  export->name);
}

/* NULL if the good layers need a node that the file no longer has, or uses otherwise. */
static struct checked_config *build_merged(struct merge *merge)
{
    const struct config *config = &merge->file->config;
    struct checked_config *merged;

    for (size_t i = 0; i < config->document.section_count; i++)
        if (section_is_local(&config->document.sections[i]))
            add_section(merge, &config->document.sections[i], NULL, NULL);
    for (size_t i = 0; i < config->node_count; i++)
        if (!config->nodes[i]->is_link)
            merge_node(merge, &merge->file->nodes[i]);
    for (size_t i = 0; i < config->export_count; i++)
        merge_export(merge, &config->exports[i]);
    checked_config_build(&merge->document, &merged, &(struct error){""});
    return merged;
}

/* Makes the node's hierarchy fall back too, and replaces `chosen`, if that is possible. */
static bool go_back(struct merge *merge, const struct node_spec *spec,
                    struct checked_config **chosen)
{
    bool *mark = &merge->goes_back[spec->first_sink->config->index];

    *mark = true;

    struct checked_config *merged = build_merged(merge);
    *mark = merged;
    if (merged) {
        checked_config_free(*chosen);
        *chosen = merged;
    }
    return merged;
}

/* A hierarchy that is new to this host has nothing to fall back to, and a start formats nothing. */
static int check_hierarchy(const struct node_spec *sink, const struct last_good *last,
                           const struct node_spec **culprit, struct error *error)
{
    const struct checked_config *checked = sink->checked;
    const struct node_spec *end = checked->nodes + checked->config.node_count;
    bool is_known = false;
    int err = 0;

    for (const struct node_spec *spec = sink; spec < end; spec++)
        is_known |= spec->first_sink == sink && spec->config->child_count &&
                    json_object_get(last->opened, spec->config->name);
    for (const struct node_spec *spec = sink; is_known && !err && spec < end; spec++)
        if (spec->first_sink == sink)
            err = edit_check_node(*culprit = spec, last, NULL, error);
    return err;
}

static void add_refusal(const struct node_spec *culprit, const char *cause, bool has_gone_back)
{
    struct error reason = format_line("the edit of the config is refused: %s", cause);

    log_error("%s", reason.text);
    if (has_gone_back)
        log_warning("the hierarchy of '%s' serves as in the last good config",
                    culprit->config->name);
    refusals = refusals ? refusals : json_array();
    json_array_append_new(
        refusals,
        json_pack(
            "{s:s, s:s, s:i, s:s, s:s, s:s}", "name", culprit->config->name, "state", "degraded",
            "severity", SEVERITY_DEGRADED, "reason", reason.text, "risk",
            has_gone_back
                ? "its hierarchy serves as in the last good config, without exports that need the "
                  "edit"
                : "the last good config cannot serve instead, since the file lacks nodes of it",
            "fix", "put the config back, or correct it, then run: violactl apply"));
}

int fallback_choose(struct checked_config **checked, struct error *error)
{
    struct checked_config *file = *checked, *chosen = NULL;
    const struct node_spec *culprit = NULL;
    CLEANUP(last_good_free) struct last_good last = {0};
    int err = 0;

    last_good_load(&last, file);

    struct merge merge = {file, last.checked, must_calloc(file->config.node_count, sizeof(bool))};
    for (size_t i = 0; !err && i < file->config.node_count; i++) {
        if (check_hierarchy(&file->nodes[i], &last, &culprit, error) == 0)
            continue;

        bool has_gone_back = go_back(&merge, &file->nodes[i], &chosen);
        keeps_record |= !has_gone_back;
        add_refusal(culprit, error->text, has_gone_back);
        /* Any other node takes in a new child only during `init`. */
        if (!has_gone_back && !culprit->has_store && !culprit->plugin->layer.init)
            err = -EPERM;
    }
    if (chosen) {
        *checked = chosen;
        checked_config_free(file);
    }
    free(merge.goes_back);
    return err;
}

/* Whether a layer at or beneath the node maps data otherwise than in the last good config. */
static bool is_remapped(const struct node_spec *spec, const struct checked_config *good)
{
    const struct node_spec *old = checked_config_find(good, spec->config->name);

    for (size_t i = 0; i < spec->config->child_count; i++)
        if (is_remapped(spec_child(spec, i), good))
            return true;
    return spec->config->child_count && !spec->is_transparent &&
           (!old || spec_layout_hash(old) != spec_layout_hash(spec));
}

static bool is_refused_by_disks(const struct viola_node *node, const struct last_good *last)
{
    return (node_condition(node) == NODE_FAILED || node_condition(node) == NODE_BLANK) &&
           !node_is_undecided(node) && json_object_get(last->opened, node->name) &&
           is_remapped(node->spec, last->checked);
}

/* No node opens or closes while the caller holds `changing`, so another thread may read the
 * nodes. */
static void merge_for_failures(void *result)
{
    const struct checked_config *running = self.graph.checked;
    struct checked_config **chosen = result;
    CLEANUP(last_good_free) struct last_good last = {0};

    last_good_load(&last, running);

    struct merge merge = {running, last.checked,
                          must_calloc(running->config.node_count, sizeof(bool))};
    list_for_each (struct viola_node, node, &self.graph.nodes) {
        if (goes_back(&merge, node->spec) || !is_refused_by_disks(node, &last))
            continue;
        if (go_back(&merge, node->spec, chosen))
            add_refusal(node->spec, format_line("%s: %s", node->name, node->reason.text).text,
                        true);
    }
    free(merge.goes_back);
}

void fallback_review(void)
{
    struct checked_config *merged = NULL;
    bool has_failures = false;
    struct error error;
    struct plan plan;

    list_for_each (struct viola_node, node, &self.graph.nodes)
        has_failures |= node_condition(node) == NODE_FAILED || node_condition(node) == NODE_BLANK;
    if (has_failures && !resume_is_pending(self.run_dir))
        viola_offload(merge_for_failures, &merged);
    if (!merged)
        return;
    plan_create(&plan, &self.graph, merged);
    if (graph_apply(&plan, merged, &(struct apply_options){0}, &error) < 0) {
        log_error("the last good config does not open either: %s", error.text);
        checked_config_free(merged);
    }
    plan_free(&plan);
}

int fallback_check(const struct checked_config *checked, struct error *error)
{
    const struct node_spec *culprit;
    CLEANUP(last_good_free) struct last_good last = {0};
    int err = 0;

    last_good_load(&last, checked);
    for (size_t i = 0; !err && i < checked->config.node_count; i++)
        err = check_hierarchy(&checked->nodes[i], &last, &culprit, error);
    return err;
}

void fallback_describe(json_t *problems)
{
    json_array_extend(problems, refusals);
}

void fallback_end(void)
{
    json_array_clear(refusals);
    keeps_record = false;
}

struct saving {
    json_t *description;
    struct settings settings;
};

static int save(void *context, struct error *error)
{
    struct saving *saving = context;

    return last_good_save(saving->description, &saving->settings, error);
}

void fallback_record(void)
{
    static struct mutex writing;
    static json_t *recorded;
    struct error error;

    if (keeps_record || self.graph.checked->config.cluster.name)
        return;

    struct saving saving = {last_good_describe(self.graph.checked, graph_list_opened(&self.graph)),
                            *running_settings()};
    LOCK_TO_END_OF_BLOCK(&writing);
    if (!json_equal(saving.description, recorded) && offload_call(save, &saving, &error) < 0)
        log_warning("%s", error.text);
    json_decref(recorded);
    recorded = saving.description;
}
