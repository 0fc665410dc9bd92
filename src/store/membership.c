/* membership.c: whether the children in the config are the members that the labels speak of. */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/units.h"
#include "graph/graph.h"
#include "store/label.h"

void members_assign(struct store *store)
{
    struct viola_node *node = store->node;
    size_t metadata = node->spec->metadata_index;

    store->member_count = store->slot_count = viola_child_count(node);
    for (size_t slot = 0; slot < store->member_count; slot++)
        store->members[slot] = (struct member){&node->children[slot], .is_holder = !metadata};
    if (metadata)
        store->members[store->slot_count++] = (struct member){&node->children[metadata], true};
}

/* The UUID that state-dir has for a name, interned, or NULL. */
static const char *remembered_uuid(const char *name)
{
    char *text = host->load_note(name);
    json_t *note = text ? json_loads(text, 0, NULL) : NULL;
    const char *uuid = json_member_interned(note, "uuid");

    json_decref(note);
    free(text);
    return uuid;
}

int members_remember(struct store *store)
{
    const char *uuid = uuid_text(store->label.seal.owner);

    if (remembered_uuid(store->node->name) == uuid)
        return 0;

    char *text = must_format("{\"uuid\": \"%s\"}\n", uuid);
    int err = host->save_note(store->node->name, text, &store->node->reason);
    free(text);
    return err;
}

static bool config_has_node(const struct viola_node *node, const char *name)
{
    const struct config *config = &node->spec->blueprint->config;

    for (size_t i = 0; i < config->node_count; i++)
        if (strcmp(config->nodes[i]->name, name) == 0)
            return true;
    return false;
}

static int check_not_cloned(const struct store *store, const char *child)
{
    list_for_each (struct viola_node, other, &store->node->graph->nodes)
        if (other->store && other->store != store && !other->store->is_read_only &&
            other->store->saved.generation &&
            uuids_are_equal(other->store->label.seal.owner, store->label.seal.owner))
            return viola_fail(store->node, ESTALE,
                              "'%s' is a clone of the disk of '%s': both have the UUID %s", child,
                              other->name, uuid_text(store->label.seal.owner));
    return 0;
}

/* A node may be renamed on a host that knows it. A read-only one can harm nothing. */
static int check_owner(const struct store *store, const char *child)
{
    struct viola_node *node = store->node;
    const char *name = store->label.name, *uuid = uuid_text(store->label.seal.owner);
    int err = store->is_read_only ? 0 : check_not_cloned(store, child);

    if (err || store->is_read_only || node->is_accepted)
        return err;

    const char *known = remembered_uuid(node->name);
    bool has_same_name = strcmp(name, node->name) == 0;
    if (!has_same_name && known != uuid &&
        (config_has_node(node, name) || remembered_uuid(name) != uuid))
        return viola_fail(node, ESTALE,
                          "'%s' belongs to another node, '%s' (UUID %s): it is swapped, cloned or "
                          "foreign; 'violactl accept %s' takes it anyway",
                          child, name, uuid, node->name);
    if (known && known != uuid)
        return viola_fail(node, ESTALE,
                          "'%s' is foreign: its UUID is %s, and this host knows '%s' as %s; "
                          "'violactl accept %s' takes it anyway",
                          child, uuid, node->name, known, node->name);
    return 0;
}

static int check_kind(struct store *store, struct viola_child *edge)
{
    struct viola_node *node = store->node;
    const struct label *label = &store->label;
    const char *child = viola_child_name(edge);

    if (strcmp(label->type, node->layer->name) != 0)
        return viola_fail(node, ESTALE, "'%s' belongs to the %s node '%s'", child, label->type,
                          label->name);
    if (label->layer_version > store->schema.version)
        return viola_fail(node, ENOTSUP, "'%s' has format %u of %s, which needs a newer plugin",
                          child, label->layer_version, label->type);
    if (!(label->flags & LABEL_EXTERNAL) == store_is_external(store))
        return viola_fail(node, ESTALE, "'%s' was formatted %s", child,
                          store_is_external(store) ? "as a member, and not as a 'metadata' node"
                                                   : "as a 'metadata' node, and holds no data");
    if (label->layout_hash != spec_layout_hash(node->spec))
        return viola_fail(node, ESTALE, "its keys would misread the data: the label of '%s' has %s",
                          child, sketch_layout_keys(store, edge).text);
    return check_owner(store, child);
}

struct roll {
    struct label labels[MOST_SLOTS];
    bool is_labelled[MOST_SLOTS];
    size_t witness; /* the first child with a label that is ready */
};

static int read_labels(struct store *store, struct roll *roll)
{
    roll->witness = store->slot_count;
    for (size_t i = store->slot_count; i-- > 0;) {
        const struct member *member = &store->members[i];
        int err =
            member->is_holder ? label_read(store, member->edge, &roll->labels[i]) : VIOLA_BLANK;

        if (err && err != VIOLA_BLANK)
            return err;
        if (!err && roll->labels[i].seal.version > FORMAT_VERSION)
            return viola_fail(store->node, ENOTSUP,
                              "'%s' has format version %u, which needs a newer Viola",
                              viola_child_name(member->edge), roll->labels[i].seal.version);
        roll->is_labelled[i] = !err;
        if (!err && (roll->labels[i].flags & LABEL_READY))
            roll->witness = i;
    }
    if (roll->witness < store->slot_count)
        return 0;
    return viola_fail(
        store->node, -VIOLA_BLANK, "'%s' has no label; 'violactl init' formats it if it is blank",
        viola_child_name(store->members[store_is_external(store) ? store->member_count : 0].edge));
}

static int check_holders(const struct store *store, const struct roll *roll)
{
    for (size_t i = 0; i < store->slot_count; i++) {
        const char *child = viola_child_name(store->members[i].edge);

        if (store->members[i].is_holder && !roll->is_labelled[i])
            return viola_fail(store->node, ESTALE,
                              "'%s' has no label, and stands in a member's place", child);
        if (roll->is_labelled[i] &&
            !uuids_are_equal(roll->labels[i].seal.owner, store->label.seal.owner))
            return viola_fail(store->node, ESTALE,
                              "'%s' is foreign: it belongs to the %s node '%s' (UUID %s)", child,
                              roll->labels[i].type, roll->labels[i].name,
                              uuid_text(roll->labels[i].seal.owner));
    }
    return 0;
}

static int sort_into_slots(struct store *store, const struct roll *roll,
                           const uint64_t *generations)
{
    struct viola_child *by_slot[MOST_SLOTS] = {0};
    const struct root *root = &store->saved;

    if (root->member_count != store->member_count)
        return viola_fail(store->node, ESTALE, "it was formatted with %u children, and has %zu",
                          root->member_count, store->member_count);
    for (size_t i = 0; i < store->slot_count; i++) {
        struct viola_child *edge = store->members[i].edge;
        size_t slot = roll->is_labelled[i] ? roll->labels[i].slot : i;

        if (slot >= store->slot_count ||
            (roll->is_labelled[i] && roll->labels[i].member_id != root->members[slot].id))
            return viola_fail(store->node, ESTALE, "'%s' is no longer a member",
                              viola_child_name(edge));
        if (by_slot[slot])
            return viola_fail(store->node, ESTALE,
                              "'%s' is a clone of '%s': both have the same UUID and slot",
                              viola_child_name(edge), viola_child_name(by_slot[slot]));
        /* A crash while a root is written leaves some members one generation behind. */
        if (generations[i] && generations[i] + 1 < root->generation)
            return viola_fail(store->node, ESTALE,
                              "'%s' is stale: it is an older copy of that member",
                              viola_child_name(edge));
        by_slot[slot] = edge;
    }
    for (size_t slot = 0; slot < store->slot_count; slot++)
        store->members[slot].edge = by_slot[slot];
    return 0;
}

static int check_size(const struct store *store, size_t slot, uint64_t recorded)
{
    const struct viola_node *child = store->members[slot].edge->node;

    if (child->size >= recorded)
        return 0;
    return viola_fail(store->node, ESTALE, "'%s' has shrunk from %ju to %ju bytes", child->name,
                      (uintmax_t)recorded, (uintmax_t)child->size);
}

static int check_children(struct store *store, struct roll *roll)
{
    uint64_t generations[MOST_SLOTS];
    int err = read_labels(store, roll);

    if (err)
        return err;
    store->label = roll->labels[roll->witness];
    err = check_kind(store, store->members[roll->witness].edge);
    if (!err)
        err = check_holders(store, roll);
    if (!err)
        err = root_load(store, generations);
    return err ? err : sort_into_slots(store, roll, generations);
}

int members_identify(struct store *store)
{
    struct roll *roll = must_calloc(1, sizeof(*roll));
    int err = check_children(store, roll);

    free(roll);
    for (size_t slot = 0; !err && slot < store->slot_count; slot++) {
        err = check_size(store, slot, store->saved.members[slot].size);
        if (!err && !store->node->is_accepted)
            err = likeness_check(store, slot);
    }
    return err;
}

int members_describe(struct store *store)
{
    int err = 0;

    for (size_t slot = 0; !err && slot < store->slot_count; slot++) {
        struct member_root described = store->root.members[slot];
        struct member_root *member = &store->root.members[slot];
        const struct viola_node *child = store->members[slot].edge->node;

        if (!store->members[slot].is_holder)
            err = likeness_sample(store, slot, child->size, described.samples);
        if (err)
            return viola_fail(store->node, -err, "cannot read '%s': %s", child->name,
                              strerror(-err));
        memcpy(member->samples, described.samples, sizeof(member->samples));
        member->size = child->size;
        likeness_of(child, member);
    }
    return err;
}
