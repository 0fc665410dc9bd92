/* edit.c: finds what each node was before an edit, and refuses edits that would harm its data. */
#include "graph/check/edit.h"

#include <fcntl.h>

#include "base/fs.h"
#include "base/text.h"
#include "graph/check/protection.h"
#include "graph/lien/lien.h"

#define PUT_BACK "; put the config back"

uint64_t spec_place(const struct node_spec *spec)
{
    if (!spec->config->child_count)
        return spec->sink_key;

    uint64_t beneath = spec_place(spec_child(spec, 0));
    if (spec->config->is_link)
        return hash_text(beneath, spec->config->name);
    return spec->is_transparent ? beneath : hash_number(beneath, spec_layout_hash(spec));
}

static bool file_is_blank_at(const char *path, uint64_t offset)
{
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);

    if (fd < 0)
        return errno == ENOENT;

    AUTO_FREE char *bytes = must_calloc(1, MIB);
    return pread(fd, bytes, MIB, (off_t)offset) >= 0 && is_all_zero(bytes, MIB);
}

/* Whether the place where a label would be is known to be absent or empty. */
static bool looks_blank(const struct node_spec *spec, uint64_t offset)
{
    if (spec->backing_path)
        return file_is_blank_at(spec->backing_path, offset);
    if (!spec->config->child_count ||
        (spec_has_flag(spec, VIOLA_SHARES_CHILD) && spec->claim.start == spec->claim.end))
        return false;
    return looks_blank(spec_child(spec, spec->metadata_index), offset + spec->claim.start);
}

/* Returns the child with the same name and place as `other`, a node of another config; or NULL. */
static const struct node_spec *same_child(const struct node_spec *spec,
                                          const struct node_spec *other)
{
    for (size_t i = 0; i < spec->config->child_count; i++)
        if (spec_child(spec, i)->config->name == other->config->name &&
            spec_place(spec_child(spec, i)) == spec_place(other))
            return spec_child(spec, i);
    return NULL;
}

/* Whether the node keeps a child that has the label of `old`, or takes the `metadata` of `old`
 * away. With `reads`, the disks are read, and a child that has been wiped does not count. */
static bool inherits_store(const struct node_spec *spec, const struct node_spec *old,
                           const json_t *forced, bool reads)
{
    bool is_same = spec->config->name == old->config->name;
    struct viola_nodes holders = old->metadata_index && (spec->metadata_index || !is_same)
                                     ? (struct viola_nodes){(uint32_t)old->metadata_index, 1}
                                     : old->members;

    for (size_t i = holders.first; i < holders.first + holders.count; i++) {
        const struct node_spec *child = same_child(spec, spec_child(old, i));

        /* A transparent layer that goes beneath `old` only passes its label on. */
        if (child && !is_same && spec->is_transparent && child == spec_child(spec, 0))
            continue;
        if (child && !json_has_text(forced, child->config->name) &&
            !(reads && looks_blank(child, 0)))
            return true;
    }
    return false;
}

static const char *key_text(const struct node_spec *spec, const struct viola_param *param)
{
    const struct entry *entry = section_find(spec->config->section, param_key(param));

    return entry ? entry->value : param->fallback ? param->fallback : "(unset)";
}

static int refuse_keys(const struct node_spec *spec, const struct node_spec *old,
                       struct error *error)
{
    const struct viola_param *params = spec->plugin->layer.params;
    size_t i = 0;

    while (i + 1 < spec->plugin->param_count &&
           (!param_fixes_layout(&params[i]) ||
            (i < old->plugin->param_count && values_are_equal(&spec->values[i], &old->values[i]))))
        i++;
    return FAIL(error, EINVAL,
                "it was formatted with %s = %s, and %s would misread the data" PUT_BACK,
                param_key(&params[i]), key_text(old, &params[i]), key_text(spec, &params[i]));
}

/* A child that is not blank may be a former member under another name or path. */
static bool has_unknown_child(const struct node_spec *spec, const struct node_spec *old)
{
    for (size_t i = 0; i < spec->config->child_count; i++)
        if (!same_child(old, spec_child(spec, i)) && !looks_blank(spec_child(spec, i), 0))
            return true;
    return false;
}

/* A redundant node keeps using a replaced member while the config has that member's section. */
static bool keeps_member(const struct node_spec *spec, const struct node_spec *member)
{
    const struct node_spec *now = checked_config_find(spec->checked, member->config->name);

    return same_child(spec, member) ||
           (spec->plugin->layer.suffices && now && now->config->is_unused &&
            spec_place(now) == spec_place(member));
}

static int check_members_stay(const struct node_spec *spec, const struct node_spec *old,
                              const json_t *facts, struct error *error)
{
    uint64_t roles = json_member_bits(facts, "roles"), whole = 0;
    const char *gone = NULL;

    json_for_each_member (name, role, json_object_get(facts, "members")) {
        const struct node_spec *member = checked_config_find(old->checked, name);

        /* Disks that had traded places are members under names that neither config gives them. */
        if (!member || keeps_member(spec, member) || !keeps_member(old, member))
            whole |= viola_bit((size_t)json_integer_value(role) % 64);
        else
            gone = name;
    }
    if (!spec->is_elastic)
        roles = UINT64_MAX >> (64 - spec->members.count);
    if (!gone || spec_suffices(spec, roles, whole) || has_unknown_child(spec, old))
        return 0;
    return FAIL(error, EINVAL, "too few members would be left: it still needs '%s'" PUT_BACK, gone);
}

/* A size that the node cannot exceed, or UINT64_MAX if its layers might show more than they get. */
static uint64_t size_bound(const struct node_spec *spec)
{
    const struct viola_param *params = spec->plugin->layer.params,
                             *key = params_find(params, "size");
    bool keeps_in_place = spec->is_transparent || spec_has_flag(spec, VIOLA_ENCRYPTS) ||
                          (spec_has_flag(spec, VIOLA_VERIFIES) && !spec->is_elastic);

    if (!spec->backing_path)
        return spec->config->on_count == 1 && keeps_in_place ? size_bound(spec_child(spec, 0))
                                                             : UINT64_MAX;

    AUTO_CLOSE int fd = open(spec->backing_path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    off_t end = fd < 0 ? 0 : lseek(fd, 0, SEEK_END);
    uint64_t size = max_u64((uint64_t)end, key ? spec->values[key - params].number : 0);
    return size ? size : UINT64_MAX;
}

static int check_new_members(const struct node_spec *spec, const struct node_spec *old,
                             uint64_t least, struct error *error)
{
    for (size_t i = 0; least && i < spec->config->child_count; i++) {
        const struct node_spec *child = spec_child(spec, i);
        bool is_new = (!i || i != spec->metadata_index) && !same_child(old, child);
        uint64_t size = is_new ? size_bound(child) : UINT64_MAX;

        if (size < least && looks_blank(child, 0))
            return FAIL(error, ENOSPC,
                        "'%s' is too small: it has at most %ju bytes, and needs %ju; name a larger "
                        "disk",
                        child->config->name, (uintmax_t)size, (uintmax_t)least);
    }
    return 0;
}

/* A line that is merely deleted does not say that less redundancy is meant. */
static int check_redundancy(const struct node_spec *spec, const struct node_spec *old,
                            struct error *error)
{
    const struct viola_param *key = spec_redundancy_key(spec), *old_key = spec_redundancy_key(old);

    if (!key || !old_key)
        return 0;

    const struct value *now = &spec->values[key - spec->plugin->layer.params];
    uint64_t before = old->values[old_key - old->plugin->layer.params].number;
    if (now->is_given || now->number >= before)
        return 0;
    return FAIL(error, EPERM,
                "without its line '%s = %ju' it would survive less; put the line back, or write "
                "'%s = %ju' if you mean that",
                key->key, (uintmax_t)before, key->key, (uintmax_t)now->number);
}

static int check_store(const struct node_spec *spec, const struct node_spec *old,
                       const json_t *facts, struct error *error)
{
    if (spec->config->section->type != old->config->section->type)
        return FAIL(error, EINVAL, "a child of it belongs to the %s node '%s'" PUT_BACK,
                    old->config->section->type, old->config->name);
    if (!spec->metadata_index != !old->metadata_index)
        return FAIL(error, EINVAL, "it was formatted %s a 'metadata' node" PUT_BACK,
                    old->metadata_index ? "with" : "without");
    if (spec_layout_hash(spec) != spec_layout_hash(old))
        return refuse_keys(spec, old, error);
    if (!spec->is_elastic && spec->members.count != old->members.count)
        return FAIL(error, EINVAL,
                    "it was formatted with %u children, and has %u; their number cannot "
                    "change" PUT_BACK,
                    old->members.count, spec->members.count);

    int err = check_redundancy(spec, old, error);
    if (!err)
        err = check_new_members(spec, old, json_member_bits(facts, "least"), error);
    return err ? err : check_members_stay(spec, old, facts, error);
}

/* Disks are read only to confirm a refusal, so that a hung disk cannot hold up a good config. */
static int check_inherited_stores(const struct node_spec *spec, const struct last_good *last,
                                  const json_t *forced, struct error *error)
{
    for (size_t i = 0; last->checked && i < last->checked->config.node_count; i++) {
        const struct node_spec *old = &last->checked->nodes[i];
        const json_t *facts = json_object_get(last->opened, old->config->name);
        bool is_open_now = last->is_running && old->config->name == spec->config->name;

        if (old->has_store && facts && inherits_store(spec, old, forced, false) &&
            check_store(spec, old, facts, error) < 0 &&
            (is_open_now || inherits_store(spec, old, forced, true)))
            return -EINVAL;
    }
    return 0;
}

/* Translates `span`, a range of the node, down through slices, and returns the node that it ends up
 * in. Returns NULL if the offset comes from a partition table. */
static const struct node_spec *locate(const struct node_spec *spec, struct span *span)
{
    for (; spec->is_transparent || spec_has_flag(spec, VIOLA_SHARES_CHILD);
         spec = spec_child(spec, 0)) {
        if (spec->is_transparent)
            continue;
        if (spec->claim.start == spec->claim.end)
            return NULL;
        *span = span_of(spec->claim.start + span->start,
                        min_u64(span->end, spec->claim.end - spec->claim.start) - span->start);
    }
    return spec;
}

bool spec_is_shifted(const struct node_spec *spec, const struct node_spec *old)
{
    struct span now = {0, UINT64_MAX}, then = now;

    spec = locate(spec, &now);
    old = locate(old, &then);
    return spec && old && now.start != then.start && spans_overlap(now, then) &&
           spec_place(spec) == spec_place(old);
}

static bool is_formatted(const struct node_spec *spec)
{
    return spec->has_store || spec->plugin->layer.init;
}

/* A range within formatted data may look blank to `init`, or start with the copy of a label. */
static int check_shift(const struct node_spec *spec, const struct node_spec *child,
                       const struct last_good *last, struct error *error)
{
    for (size_t i = 0; last->checked && i < last->checked->config.node_count; i++) {
        const struct node_spec *old = &last->checked->nodes[i];

        if (!is_formatted(old) || !json_object_get(last->opened, old->config->name))
            continue;
        /* A cache with a new fast node neither formats its first child nor holds data for it. */
        if (spec_has_side_store(spec) && spec_has_side_store(old) && child == spec_child(spec, 0) &&
            !inherits_store(spec, old, NULL, false))
            continue;
        for (size_t each = 0; each < old->config->child_count; each++)
            if (spec_is_shifted(child, spec_child(old, each)) &&
                (old->config->name == spec->config->name || looks_blank(child, 0)) &&
                !looks_blank(spec_child(old, each), 0))
                return FAIL(error, EINVAL,
                            "'%s' overlaps the data of the %s node '%s', but starts at another "
                            "offset" PUT_BACK,
                            child->config->name, old->config->section->type, old->config->name);
    }
    return 0;
}

static bool has_beneath(const struct node_spec *top, const struct node_spec *spec, bool by_name)
{
    for (size_t i = 0; i < top->config->child_count; i++) {
        const struct node_spec *child = spec_child(top, i);

        if ((by_name ? child->config->name == spec->config->name
                     : spec_place(child) == spec_place(spec)) ||
            has_beneath(child, spec, by_name))
            return true;
    }
    return false;
}

/* Finds the node before the edit: it has the same type, and the same name or a common child. */
static const struct node_spec *find_former(const struct node_spec *spec,
                                           const struct checked_config *before)
{
    for (size_t i = 0; before && i < before->config.node_count; i++) {
        const struct node_spec *old = &before->nodes[i];

        for (size_t child = 0; old->config->section->type == spec->config->section->type &&
                               child < spec->config->on_count;
             child++)
            if (old->config->name == spec->config->name
                    ? has_beneath(old, spec_child(spec, child), false) ||
                          has_beneath(old, spec_child(spec, child), true)
                    : same_child(old, spec_child(spec, child)) != NULL)
                return old;
    }
    return NULL;
}

/* In doubt a child counts as old, since a store checks each child again before formatting it. */
static bool is_new_child(const struct node_spec *spec, size_t index, const struct node_spec *former,
                         const struct last_good *last)
{
    const struct node_spec *child = spec_child(spec, index);
    bool has_opened = former && json_object_get(last->opened, former->config->name);

    if (spec->has_store && !has_opened && looks_blank(spec, 0))
        return true;
    if (former)
        return !has_beneath(former, child, false) &&
               (!has_beneath(former, child, true) || looks_blank(child, 0));
    if (spec->has_store)
        return false;
    /* When a new layer goes over a node that is in use, the layer's other children are new. */
    if (json_object_get(last->opened, spec_child(spec, 0)->config->name))
        return index || looks_blank(spec, 0);
    return looks_blank(spec, 0);
}

int edit_check_node(const struct node_spec *spec, const struct last_good *last,
                    const json_t *forced, struct error *error)
{
    const struct node_spec *former = find_former(spec, last->checked);
    bool is_kept = is_formatted(spec) && !json_has_text(forced, spec->config->name);
    int err = is_kept && spec->has_store ? check_inherited_stores(spec, last, forced, error) : 0;

    for (size_t i = 0; !err && is_kept && i < spec->config->child_count; i++)
        if (!json_has_text(forced, spec_child(spec, i)->config->name))
            err = check_shift(spec, spec_child(spec, i), last, error);
    for (size_t i = 0; !err && i < spec->config->child_count; i++)
        if (protection_check_child(spec, i, former, error) < 0 &&
            is_new_child(spec, i, former, last))
            err = -EPERM;
    if (!err && spec->config->on_count &&
        json_object_get(last->opened, spec_child(spec, 0)->config->name))
        err = protection_check_store(spec, former, error);
    if (err) {
        error_prefix(error, "%s", spec->config->name);
        blame(error, spec->config->section->origin);
    }
    return err;
}

int edit_check(const struct checked_config *checked, const struct last_good *last,
               const json_t *forced, struct error *error)
{
    int err = 0;

    for (size_t i = 0; !err && i < checked->config.node_count; i++)
        err = edit_check_node(&checked->nodes[i], last, forced, error);
    return err;
}

/* A hash of the layers, at and beneath the node, that decide where its bytes lie. */
static uint64_t hash_layers(const struct node_spec *spec)
{
    if (!spec->config->child_count || spec_has_flag(spec, VIOLA_PATHS))
        return hash_text(0, spec->config->name);
    if (spec->is_transparent && !spec_keeps_track(spec))
        return hash_layers(spec_child(spec, 0));

    uint64_t hash =
        hash_text(spec_layout_hash(spec),
                  spec->config->is_link ? spec->config->name : spec->plugin->layer.name);
    for (size_t i = 0; i < spec->config->child_count; i++)
        hash = hash_number(hash, hash_layers(spec_child(spec, i)));
    return hash;
}

static bool has_same_layers(const struct checked_config *checked, const struct node_spec *spec)
{
    uint64_t hash = hash_layers(spec);

    for (size_t i = 0; i < checked->config.node_count; i++)
        if (hash_layers(&checked->nodes[i]) == hash)
            return true;
    return false;
}

/* If this host owns no used sink of the node's hierarchy, returns one of those sinks. */
static const struct viola_node *find_foreign_sink(const struct graph *graph,
                                                  const struct node_spec *spec)
{
    const struct viola_node *foreign = NULL;

    list_for_each (struct viola_node, node, &graph->nodes) {
        const struct node_spec *next = checked_config_find(spec->checked, node->name);

        if (node->child_count || node->spec->config->is_unused || !next ||
            next->first_sink != spec->first_sink)
            continue;
        if (node_condition(node) != NODE_STANDBY)
            return NULL;
        foreign = node;
    }
    return foreign;
}

int edit_check_owned(const struct graph *graph, const struct checked_config *checked,
                     struct error *error)
{
    for (size_t i = 0; i < checked->config.node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];
        bool needs_disks = is_formatted(spec) || spec_has_flag(spec, VIOLA_END_TO_END);
        const struct viola_node *sink = needs_disks ? find_foreign_sink(graph, spec) : NULL;

        if (sink && !has_same_layers(graph->checked, spec))
            return FAIL(error, EBUSY,
                        "the edit of '%s' must be tried on its disks before it is published, but "
                        "%s; make the edit on the owner, or first run: violactl handover %s %s",
                        spec->config->name, sink->reason.text, sink->name,
                        checked->config.cluster.host);
    }
    return 0;
}
