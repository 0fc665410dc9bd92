/*
 * plan_edit.c: prints a file of the config with a disk added or removed, or with a new log for a
 * pool to move to. Nothing is written, and the commands that make the change go with it.
 */
#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>

#include "base/command.h"
#include "base/fs.h"
#include "base/key_file.h"
#include "base/text.h"
#include "base/units.h"
#include "plan.h"
#include "stable_path.h"

struct edit {
    const struct invocation *invocation;
    const struct checked_config *checked;
    struct draft draft;
    const char *key_file; /* for a new disk, if the model member has none */
    json_t *next;         /* commands, and remarks that start with '#' */
};

#define for_each_spec(spec, checked)                                                               \
    for (const struct node_spec *(spec) = (checked)->nodes;                                        \
         (spec) < (checked)->nodes + (checked)->config.node_count; (spec)++)

static void add_step(struct edit *edit, const char *format, ...) PRINTF(2);

static void add_step(struct edit *edit, const char *format, ...)
{
    struct error step;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&step, format, arguments);
    va_end(arguments);
    commands_complete(&step);
    json_array_append_new(edit->next, json_text(step.text));
}

static void add_saving_step(struct edit *edit)
{
    add_step(edit, "# Save the printed config as %s.", edit->draft.source->path);
}

static bool is_a(const struct node_spec *spec, const char *type)
{
    return !spec->config->is_link && strcmp(spec->config->section->type, type) == 0;
}

static bool reaches(const struct node_spec *upper, const struct node_spec *lower)
{
    for (size_t i = 0; i < upper->config->child_count; i++)
        if (reaches(spec_child(upper, i), lower))
            return true;
    return upper == lower;
}

/* The disk beneath a member that has only layers of its own on one disk, or NULL. */
static const struct node_spec *disk_of(const struct node_spec *member)
{
    while (member->config->child_count == 1 && member->config->parent_count == 1 &&
           !member->has_changing_members)
        member = spec_child(member, 0);
    return is_a(member, "disk") && member->config->parent_count == 1 ? member : NULL;
}

/* The member whose layers a new disk gets too: the last one, or the last encrypted one. */
static const struct node_spec *model_member(const struct node_spec *parent)
{
    const struct node_spec *model = NULL;

    for (size_t i = 0; i < parent->config->on_count; i++) {
        const struct node_spec *member = spec_child(parent, i);

        if (disk_of(member) && (!model || member->protection.hides >= model->protection.hides))
            model = member;
    }
    return model;
}

static bool joins_disks(const struct node_spec *spec)
{
    return (spec->has_changing_members || spec->config->on_count > 1) && model_member(spec);
}

static int refuse_fixed(const struct node_spec *parent, struct error *error)
{
    return FAIL(error, ENOTSUP,
                "the %s '%s' cannot change its number of disks, though a disk can be replaced; a "
                "log can, and 'From raid to a log' in the runbook moves your data to one",
                parent->config->section->type, parent->config->name);
}

static bool holds_a_cache(const struct node_spec *spec)
{
    for_each_spec (parent, spec->checked)
        for (size_t i = 0; i < parent->config->child_count; i++)
            if (spec_role(parent, i) == EDGE_SIDE_STORE && reaches(spec_child(parent, i), spec))
                return true;
    return false;
}

/* The one node that joins disks, at or beneath the node that --name gives. */
static int find_parent(const struct edit *edit, const struct node_spec **parent,
                       struct error *error)
{
    const char *name = option_value(edit->invocation, OPTION_NAME);
    const struct node_spec *named = name ? checked_config_find(edit->checked, name) : NULL;

    if (name && !named)
        return FAIL(error, ENOENT, "there is no node named '%.80s'", name);
    *parent = named && joins_disks(named) ? named : NULL;
    for_each_spec (spec, edit->checked) {
        if (!joins_disks(spec) || holds_a_cache(spec) ||
            (named && (*parent == named || !reaches(named, spec))))
            continue;
        if (*parent)
            return FAIL(error, EEXIST, "both '%s' and '%s' have disks; choose with --name",
                        (*parent)->config->name, spec->config->name);
        *parent = spec;
    }
    if (!*parent)
        return FAIL(error, ENOENT, "%s has no log, pool or mirror that lies on disks of its own",
                    name ? name : edit->invocation->config_path);
    return (*parent)->is_elastic ? 0 : refuse_fixed(*parent, error);
}

/* Whether a node has this name, or a name that continues it after a dash. */
static bool is_taken(const struct checked_config *checked, const char *name)
{
    for_each_spec (spec, checked) {
        const char *rest = text_after(spec->config->name, name);

        if (rest && (!*rest || *rest == '-'))
            return true;
    }
    return false;
}

/* Counts on from the model's name, as from d2 to d3. */
static const char *name_disk(const struct edit *edit, const struct node_spec *parent,
                             const char *model)
{
    size_t length = strlen(model);

    while (length && isdigit((uint8_t)model[length - 1]))
        length--;

    AUTO_FREE char *stem = model[length] ? must_format("%.*s", (int)length, model)
                                         : must_format("%s-d", parent->config->name);
    struct error name;
    uintmax_t number =
        model[length] ? strtoumax(model + length, NULL, 10) + 1 : parent->config->on_count;
    do
        error_format(&name, "%s%ju", stem, number++);
    while (is_taken(edit->checked, name.text));
    return text_intern(name.text);
}

static void copy_keys(const struct edit *edit, FILE *out, const struct section *model)
{
    bool has_moved = strcmp(model->directory, edit->draft.source->directory) != 0;

    for (size_t i = 0; i < model->entry_count; i++) {
        const struct entry *entry = &model->entries[i];
        AUTO_FREE char *path = has_moved && strcmp(entry->key, "key-file") == 0
                                   ? path_from(model->directory, entry->value)
                                   : NULL;

        if (strcmp(entry->key, "on") != 0)
            write_key(out, entry->key, path ? path : entry->value);
    }
}

static bool lacks_key(const struct node_spec *spec)
{
    const struct section *section = spec->config->section;

    return is_a(spec, "crypt") && !section_find(section, "key-file") &&
           !section_find(section, "credential");
}

static int choose_key(struct edit *edit, const struct node_spec *model, struct error *error)
{
    const char *given = option_value(edit->invocation, OPTION_ENCRYPT);

    while (model->config->child_count && !lacks_key(model))
        model = spec_child(model, 0);
    if (!lacks_key(model))
        return given ? FAIL(error, EINVAL,
                            "a new disk gets the encryption and the key file of the others, so "
                            "leave out --encrypt")
                     : 0;
    if (!given)
        return FAIL(error, ENOKEY,
                    "'%s' has no key-file, and formatting takes one; put your passphrase into a "
                    "file, without a newline, and name that with --encrypt",
                    model->config->name);
    edit->key_file = text_intern_and_free(path_from(NULL, given));
    return key_file_check_private(edit->key_file, error);
}

/* Writes the layers that protect the model's data, and returns the name of the top one. */
static const char *copy_layers(const struct edit *edit, FILE *out, const struct node_spec *model,
                               const char *disk)
{
    if (!model->config->child_count)
        return disk;

    const char *below = copy_layers(edit, out, spec_child(model, 0), disk);
    const struct section *section = model->config->section;
    if (!spec_has_flag(model, VIOLA_ENCRYPTS) && !spec_has_flag(model, VIOLA_VERIFIES))
        return below;

    const char *name = text_intern_and_free(
        must_format("%s-%s", below, is_a(model, "checksum") ? "sum" : section->type));
    fprintf(out, "\n[%s %s]\non = %s\n", section->type, name, below);
    copy_keys(edit, out, section);
    if (lacks_key(model))
        write_key(out, "key-file", edit->key_file);
    return name;
}

static void remark_on_use(struct edit *edit, const struct node_spec *log, const struct disk *added)
{
    struct disks disks = {{*added}, 1};

    for (size_t i = 0; i < log->config->on_count; i++) {
        const struct node_spec *disk = disk_of(spec_child(log, i));

        if (!disk || disks.count == MOST_DISKS)
            return;
        disks.items[disks.count++].size = disk_size_at(disk->backing_path);
    }
    add_step(edit, "# Of the new disk, '%s' will use %s.", log->config->name,
             describe_use(added->size, log_most_used(&disks, log->tolerated)).text);
    if (!log->tolerated)
        add_step(edit, "# To survive the loss of a disk, set 'parity = 1' in it too.");
}

static int add_disk(struct edit *edit, struct error *error)
{
    const struct node_spec *parent;
    struct disk disk;
    int err = disk_read(option_value(edit->invocation, OPTION_ADD), &disk, error);

    if (!err)
        err = find_parent(edit, &parent, error);
    if (!err)
        err = choose_key(edit, model_member(parent), error);
    if (err)
        return err;

    const struct section *section = parent->config->section;
    const struct node_spec *model = model_member(parent);
    const char *name = name_disk(edit, parent, disk_of(model)->config->name);
    AUTO_FREE char *text = NULL;
    size_t length;
    FILE *out = open_text(&text, &length);

    draft_open(&edit->draft, &edit->checked->config.document, section);
    fprintf(out, "[disk %s]\n", name);
    write_disk_keys(out, &disk);
    name = copy_layers(edit, out, model, name);
    fclose(out);
    draft_add_name(&edit->draft, section_find(section, "on"), name);
    draft_insert(&edit->draft, section, text);
    if (is_a(parent, "log"))
        remark_on_use(edit, parent, &disk);
    add_saving_step(edit);
    add_step(edit, "violactl init");
    add_step(edit, "violactl wait %s", section->name);
    if (edit->key_file)
        add_step(edit, "# Then you can delete the key file and its line in the config.");
    return 0;
}

/* By its name, or by its path even if that is gone. */
static const struct node_spec *find_node(const struct checked_config *checked, const char *text)
{
    const struct node_spec *named = checked_config_find(checked, text);
    const char *path = stable_path(text);
    struct backing backing = backing_of(path);

    for_each_spec (spec, checked)
        if (!named && spec->backing_path &&
            (strcmp(spec->backing_path, path) == 0 || backings_overlap(&spec->backing, &backing)))
            return spec;
    return named;
}

/* Climbs to the first node that has several children, or can have. */
static const struct node_spec *find_member(const struct node_spec *spec, size_t *index)
{
    for_each_spec (parent, spec->checked) {
        for (*index = 0; *index < parent->config->child_count; ++*index)
            if (spec_child(parent, *index) == spec)
                return parent->config->child_count > 1 || parent->has_changing_members
                           ? parent
                           : find_member(parent, index);
    }
    return NULL;
}

static bool is_exported(const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->checked->config.export_count; i++)
        if (spec->checked->config.exports[i].node == spec->config)
            return true;
    return false;
}

/* Drops the node, and all beneath it that nothing else uses. */
static void drop_tree(struct edit *edit, const struct node_spec *spec, json_t *paths)
{
    const struct node_config *node = spec->config;

    if (node->parent_count > 1 || is_exported(spec))
        return;
    if (!node->is_link && !draft_drop_section(&edit->draft, node->section))
        add_step(edit, "# Delete the section of '%s' from %s.", node->name,
                 node->section->origin.file);
    if (spec->backing_path && spec->backing.exists) {
        AUTO_FREE char *word = command_escape_path(spec->backing_path);

        json_array_append_new(paths, json_text(word));
    }
    for (size_t i = 0; i < node->child_count; i++)
        drop_tree(edit, spec_child(spec, i), paths);
}

static bool can_evacuate(const struct node_spec *spec)
{
    for (const struct viola_verb *verb = spec->plugin->layer.verbs; verb && verb->name; verb++)
        if (strcmp(verb->name, "evacuate") == 0)
            return true;
    return false;
}

static int check_removal(const struct node_spec *parent, struct error *error)
{
    size_t left = parent->config->on_count - 1;

    if (!parent->is_elastic)
        return refuse_fixed(parent, error);
    if (!left)
        return FAIL(error, ERANGE, "that is the last member of '%s'; add another disk first",
                    parent->config->name);
    if (spec_redundancy_key(parent) && left <= parent->tolerated)
        return FAIL(error, ERANGE,
                    "'%s' needs %u disks for 'parity = %u'; first add another disk, or lower "
                    "'parity' and run: violactl apply",
                    parent->config->name, parent->tolerated + 1, parent->tolerated);
    return 0;
}

static int remove_disk(struct edit *edit, struct error *error)
{
    const char *given = option_value(edit->invocation, OPTION_REMOVE);
    const struct node_spec *spec = find_node(edit->checked, given);
    size_t index = 0;

    if (!spec)
        return FAIL(error, ENOENT, "the config has no disk with the path or name '%.200s'", given);

    const struct node_spec *parent = find_member(spec, &index);
    enum edge_role role = parent ? spec_role(parent, index) : EDGE_METADATA;
    bool is_spare = role == EDGE_SPARE;
    if (!parent || (!is_spare && index >= parent->config->on_count))
        return FAIL(error, ENOENT, "'%s' is no member of a log, pool or mirror",
                    spec->config->name);

    int err = is_spare ? 0 : check_removal(parent, error);
    if (err)
        return err;

    const struct section *section = parent->config->section;
    const struct node_spec *member = spec_child(parent, index);
    json_t *paths = json_array();
    if (!is_spare && can_evacuate(parent))
        add_step(edit, "violactl evacuate %s %s", section->name, member->config->name);
    add_step(edit, "violactl wait %s", section->name);
    draft_open(&edit->draft, &edit->checked->config.document, section);
    draft_drop_name(&edit->draft, section_find(section, is_spare ? "spare" : "on"),
                    member->config->name);
    add_saving_step(edit);
    drop_tree(edit, member, paths);
    add_step(edit, "violactl apply");
    json_for_each (path, paths)
        add_step(edit, "violactl wipe %s", json_string_value(path));
    json_decref(paths);
    return 0;
}

/* The new log protects the data as well as the pool's present children do, unless told otherwise.
 */
static int fit_needs_to(const struct edit *edit, const struct node_spec *pool, struct needs *needs,
                        struct error *error)
{
    struct error name;

    if (pool->protection.hides && !needs->key_file)
        return FAIL(error, EPERM, "'%s' is encrypted, so the new disks need --encrypt KEY-FILE",
                    pool->config->name);
    if (!has_option(edit->invocation, OPTION_SURVIVE))
        needs->survive = max_u64(needs->survive, pool->protection.survives);
    needs->name = pool->config->name;
    needs->joint = LOG;
    for (size_t number = 0; number < needs->first_number + needs->disks.count; number++) {
        error_format(&name, "%s-d%zu", needs->name, number);
        if (is_taken(edit->checked, name.text))
            needs->first_number = number + 1;
    }
    return 0;
}

static void add_log(struct edit *edit, const struct node_spec *pool, const struct needs *needs,
                    const struct layout *layout)
{
    const struct section *section = pool->config->section;
    AUTO_FREE char *text = layout_log_text(needs, layout);
    AUTO_FREE char *volume = must_format("%s-log/%s", needs->name, needs->name);

    draft_open(&edit->draft, &edit->checked->config.document, section);
    draft_add_name(&edit->draft, section_find(section, "on"), volume);
    draft_insert(&edit->draft, section, text);
    add_step(edit, "# The new log holds about %s. All that '%s' uses must fit into that.",
             format_size(layout->room).text, section->name);
    add_saving_step(edit);
    add_step(edit, "violactl init");
    add_step(edit, "violactl wait %s", section->name);
    for (size_t i = 0; i < pool->config->on_count; i++)
        add_step(edit, "violactl plan --remove %s", spec_child(pool, i)->config->name);
}

static int migrate(struct edit *edit, struct error *error)
{
    const char *name = option_value(edit->invocation, OPTION_MIGRATE);
    const struct node_spec *pool = checked_config_find(edit->checked, name);
    struct needs needs;
    struct layout layout;

    if (!pool || !is_a(pool, "pool") || !pool->is_elastic)
        return FAIL(error, ENOENT,
                    "'%.80s' is no pool that can take another child; 'From raid to a log' in the "
                    "runbook has the way for any other node",
                    name);

    int err = needs_read(&needs, edit->invocation, error);
    if (!err)
        err = fit_needs_to(edit, pool, &needs, error);
    if (!err)
        err = layout_choose_for(&needs, &layout, error);
    if (!err)
        add_log(edit, pool, &needs, &layout);
    free(needs.volumes);
    return err;
}

static int check_edited(const struct edit *edit, const char *text, struct error *error)
{
    const struct document *present = &edit->checked->config.document;
    struct document document = {0};
    struct checked_config *checked = NULL;

    for (size_t i = 0; i < present->source_count; i++) {
        const struct source *source = &present->sources[i];

        *APPEND(document.sources, document.source_count) =
            (struct source){source->path, source->directory,
                            must_strdup(source == edit->draft.source ? text : source->text)};
    }

    int err = checked_config_build(&document, &checked, error);
    checked_config_free(checked);
    return err ? FAIL(error, EPERM, "the edited config would be wrong: %s", error->text) : 0;
}

static int finish(const struct edit *edit, json_t *result, struct error *error)
{
    AUTO_FREE char *text = draft_text(&edit->draft);
    /* A comment need not be UTF-8, and is printed as it is. */
    bool needs_encoding = edit->invocation->wants_json && !text_is_utf8(text, strlen(text));

    json_object_set_new(result, "config",
                        needs_encoding ? json_bytes(text) : json_string_nocheck(text));
    json_object_set_new(result, "file", json_text(edit->draft.source->path));
    json_object_set(result, "next", edit->next);
    return check_edited(edit, text, error);
}

static int check_options(const struct invocation *invocation, enum option_id edit, unsigned others,
                         struct error *error)
{
    if (invocation->options[edit].count > 1)
        return FAIL(error, EINVAL, "give --%s once, and make one change at a time",
                    option_infos[edit].name);
    for (enum option_id id = 0; id < OPTION_IDS; id++)
        if (id != edit && has_option(invocation, id) && !(others & 1U << id))
            return FAIL(error, EINVAL, "--%s does not go with --%s", option_infos[id].name,
                        option_infos[edit].name);
    return 0;
}

int plan_edit(const struct invocation *invocation, json_t *result, struct error *error)
{
    static const struct {
        enum option_id option;
        unsigned others;
        int (*run)(struct edit *edit, struct error *error);
    } kinds[] = {
        {OPTION_ADD, TAKES(NAME) | TAKES(ENCRYPT), add_disk},
        {OPTION_REMOVE, 0, remove_disk},
        {OPTION_MIGRATE, TAKES(DISKS) | TAKES(SURVIVE) | TAKES(ENCRYPT) | TAKES(COMPRESS), migrate},
    };
    struct checked_config *checked = NULL;
    size_t kind = 0;

    while (kind + 1 < COUNT_OF(kinds) && !has_option(invocation, kinds[kind].option))
        kind++;

    int err = check_options(invocation, kinds[kind].option, kinds[kind].others, error);
    if (err || checked_config_load(invocation->config_path, &checked, error) < 0)
        return -EINVAL;

    struct edit edit = {invocation, checked, .next = json_array()};
    err = kinds[kind].run(&edit, error);
    if (!err)
        err = finish(&edit, result, error);
    draft_free(&edit.draft);
    json_decref(edit.next);
    checked_config_free(checked);
    return err;
}
