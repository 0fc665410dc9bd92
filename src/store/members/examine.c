/* examine.c: the children that could be members, and which member each of them is. */

#include "graph/fault/loss.h"
#include "graph/plugin/job.h"
#include "store/members/internal.h"

static struct candidate *add_candidate(struct store *store, struct viola_child *edge)
{
    struct candidate *candidate = &store->candidates.all[store->candidates.count++];

    *candidate = (struct candidate){store, edge ? edge : &candidate->own_edge, NO_SLOT};
    if (store->node->spec->has_changing_members || store->freshness.is_checked)
        candidate->edge->guard = candidate;
    return candidate;
}

void candidates_create(struct store *store)
{
    struct viola_node *node = store->node;
    const struct node_spec *spec = node->spec;
    size_t outgoing = store_is_redundant(store) ? spec->members.count : 0;

    store->candidates.all = must_calloc(spec->members.count + spec->spares.count + outgoing + 1,
                                        sizeof(*store->candidates.all));
    store->candidates.outgoing_room = outgoing;
    store->freshness.count_deadline = FOREVER;
    store->freshness.is_checked = store_is_redundant(store) || spec->members.count > 1;
    for (size_t i = 0; i < spec->members.count; i++)
        add_candidate(store, &node->children[spec->members.first + i]);
    for (size_t i = 0; i < spec->spares.count; i++)
        add_candidate(store, &node->children[spec->spares.first + i])->is_spare = true;
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        store->members[slot].is_holder = !spec->metadata_index;
    if (spec->metadata_index) {
        struct candidate *holder = &store->candidates.metadata;

        *holder = (struct candidate){store, &node->children[spec->metadata_index], NO_SLOT};
        store->members[METADATA_SLOT].is_holder = true;
        candidate_set_slot(holder, METADATA_SLOT);
    }
    store->candidates.nobody =
        (struct candidate){store, &store->candidates.nobody.own_edge, NO_SLOT};
    store->candidates.nobody.own_edge.guard = &store->candidates.nobody;
}

bool candidate_is_in(const struct candidate *candidate)
{
    return member_is_in(candidate->store, candidate->slot);
}

int candidate_read(struct candidate *candidate, uint64_t offset, void *data, size_t length)
{
    candidate->bypasses_guard = true;
    int err = copy_read((struct copy){candidate->edge, offset}, data, length);
    candidate->bypasses_guard = false;
    return err;
}

void candidate_set_slot(struct candidate *candidate, size_t slot)
{
    struct member *members = candidate->store->members;

    if (candidate->slot != NO_SLOT) {
        members[candidate->slot].candidate = NULL;
        members[candidate->slot].edge = NULL;
    }
    candidate->slot = slot;
    if (slot != NO_SLOT) {
        members[slot].candidate = candidate;
        members[slot].edge = candidate->edge;
    }
}

struct candidate *candidate_add_outgoing(struct store *store, const struct slot *entry)
{
    list_for_each (struct viola_node, other, &store->node->graph->nodes) {
        if (other == store->node || !store->candidates.outgoing_room)
            break;
        if (!node_is_open(other) || hash_text(0, other->name) != entry->name ||
            !other->spec->config->is_unused || other->spec->is_read_only ||
            other->spec->checked != store->node->spec->checked)
            continue;

        struct candidate *outgoing = add_candidate(store, NULL);
        store->candidates.outgoing_room--;
        outgoing->is_outgoing = true;
        outgoing->own_edge.node = other;
        outgoing->own_edge.is_read_only = store->is_read_only;
        outgoing->own_edge.overlay = store->node->overlay;
        return outgoing;
    }
    return NULL;
}

static bool is_readable(const struct candidate *candidate)
{
    const struct viola_node *child = candidate->edge->node;

    return node_is_open(child) && !child->io.abandoned && !node_must_reopen(child);
}

void candidate_read_label(struct candidate *candidate, struct probe *probe)
{
    struct store *store = candidate->store;
    struct error *reason = node_reason(store->node), earlier = *reason;

    memset(probe, 0, sizeof(*probe));
    if (!is_readable(candidate)) {
        probe->err = VIOLA_GONE;
        candidate->lost_label = NULL;
        return;
    }
    if (store_is_external(store) && candidate != &store->candidates.metadata) {
        void *block = buffer_get(&store->staging, BLOCK_BYTES);

        /* Without a label to read, any read shows whether a member that is out works again. */
        if (store->is_running)
            probe->err = candidate_read(candidate, 0, block,
                                        min_u64(BLOCK_BYTES, candidate->edge->node->size));
        viola_buffer_put(block);
        probe->err = probe->err == VIOLA_CORRUPT ? 0 : probe->err;
        return;
    }
    candidate->bypasses_guard = true;
    int err = label_read(store, candidate->edge, &probe->label);
    candidate->bypasses_guard = false;

    bool is_former = err == LABEL_WIPED || err == LABEL_REUSED;
    probe->has_label = !err;
    probe->err = err == VIOLA_BLANK || is_former ? 0 : err;
    candidate->is_wiped = err == LABEL_WIPED;
    candidate->lost_label = is_former && strcmp(probe->label.name, store->node->name) == 0
                                ? text_intern(reason->text)
                                : NULL;
    probe->reason = *reason;
    *reason = earlier;
}

static bool is_ours(const struct store *store, const struct probe *probe)
{
    return probe->has_label && probe->label.seal.version <= FORMAT_VERSION &&
           uuids_are_equal(probe->label.seal.owner, store->label.seal.owner);
}

void candidate_read_generations(struct candidate *candidate, struct probe *probe)
{
    struct store *store = candidate->store;

    if (!is_ours(store, probe))
        return;
    candidate->bypasses_guard = true;
    int err = member_table_read(store, candidate->edge, &probe->table, &probe->has_intact_table);
    if (!err)
        err = root_read(store, candidate->edge, NULL, &probe->root_generation);
    candidate->bypasses_guard = false;
    if (err && !(viola_is_accepted(store->node) && probe->table.generation))
        probe->err = FAIL(&probe->reason, -err, "cannot read the root of '%s': %s",
                          candidate_name(candidate), strerror(-err));
}

static bool is_free(const struct store *store, size_t slot, const struct candidate *candidate)
{
    return store->member_table.slots[slot].id &&
           (!store->members[slot].candidate || store->members[slot].candidate == candidate);
}

/* Finds the slot by the child's identity, or by its position if members cannot change. */
static size_t slot_without_label(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    const struct root *root = store->is_running ? &store->root : &store->saved;
    uint64_t identity = viola_child_identity(candidate->edge);

    if (!store->node->spec->has_changing_members)
        return (size_t)(candidate - store->candidates.all);
    for (size_t slot = 0; identity && slot < METADATA_SLOT; slot++)
        if (is_free(store, slot, candidate) && root->members[slot].identity == identity)
            return slot;
    return NO_SLOT;
}

static enum problem judge(const struct candidate *candidate, const struct probe *probe,
                          size_t *slot)
{
    const struct store *store = candidate->store;
    const struct viola_node *child = candidate->edge->node;

    if (probe->err)
        return !node_is_open(child)  ? PROBLEM_CLOSED
               : child->io.abandoned ? PROBLEM_HUNG
                                     : PROBLEM_FAILING;
    if (store_is_external(store)) {
        *slot = slot_without_label(candidate);
        return *slot == NO_SLOT ? PROBLEM_BLANK : PROBLEM_NONE;
    }
    if (!probe->has_label)
        return PROBLEM_BLANK;
    if (!is_ours(store, probe))
        return PROBLEM_FOREIGN;

    size_t own = probe->label.slot;
    if (own >= METADATA_SLOT || probe->label.member_id != store->member_table.slots[own].id)
        return PROBLEM_FORMER;
    if (!is_free(store, own, candidate) || (store->is_running && member_is_in(store, own)))
        return PROBLEM_CLONE;
    *slot = own;
    return member_has_diverged(&store->member_table, &probe->table, own) ? PROBLEM_DIVERGED
                                                                         : PROBLEM_NONE;
}

void candidate_place(struct candidate *candidate, const struct probe *probe)
{
    struct store *store = candidate->store;
    size_t slot = probe->err ? candidate->slot : NO_SLOT;

    candidate->problem = judge(candidate, probe, &slot);
    candidate_set_slot(candidate, slot);
    store->membership.generation_floor =
        max_u64(store->membership.generation_floor, probe->table.generation);
    if (slot == NO_SLOT || store->member_table.slots[slot].name == candidate_hash(candidate))
        return;
    store->member_table.slots[slot].name = candidate_hash(candidate);
    member_table_changed(store);
}

void candidate_examine(struct candidate *candidate, struct probe *probe)
{
    candidate_read_label(candidate, probe);
    candidate_read_generations(candidate, probe);
    candidate_place(candidate, probe);
}

static bool has_name_of_member(const struct store *store, const struct candidate *candidate)
{
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (store->member_table.slots[slot].id &&
            store->member_table.slots[slot].name == candidate_hash(candidate))
            return true;
    return false;
}

bool member_is_named(const struct store *store, size_t slot)
{
    if (store->members[slot].candidate)
        return !store->members[slot].candidate->is_outgoing;
    for_each_candidate (other, store) {
        bool is_unreadable = other->problem == PROBLEM_CLOSED || other->problem == PROBLEM_HUNG ||
                             other->problem == PROBLEM_FAILING;

        if (other->slot == NO_SLOT && !other->is_outgoing &&
            (candidate_hash(other) == store->member_table.slots[slot].name ||
             (is_unreadable && !has_name_of_member(store, other))))
            return true;
    }
    return false;
}
