/* examine.c: the children that could be members, and which member each of them is. */
#include <string.h>

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/plugin/job.h"
#include "store/members/member.h"

static struct candidate *add_candidate(struct store *store, struct viola_child *edge)
{
    struct candidate *candidate = &store->candidates[store->candidate_count++];

    *candidate = (struct candidate){store, edge ? edge : &candidate->own_edge, NO_SLOT};
    if (store->node->spec->has_changing_members || store->compares_members)
        candidate->edge->guard = candidate;
    return candidate;
}

void candidates_create(struct store *store)
{
    struct viola_node *node = store->node;
    const struct node_spec *spec = node->spec;
    size_t guests = store_is_redundant(store) ? spec->members.count : 0;

    store->candidates = must_calloc(spec->members.count + spec->spares.count + guests + 1,
                                    sizeof(*store->candidates));
    store->guest_room = guests;
    store->compares_members = store_is_redundant(store) || spec->members.count > 1;
    for (size_t i = 0; i < spec->members.count; i++)
        add_candidate(store, &node->children[spec->members.first + i]);
    for (size_t i = 0; i < spec->spares.count; i++)
        add_candidate(store, &node->children[spec->spares.first + i])->is_spare = true;
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        store->members[slot].is_holder = !spec->metadata_index;
    if (spec->metadata_index) {
        struct candidate *holder = &store->metadata;

        *holder = (struct candidate){store, &node->children[spec->metadata_index], NO_SLOT};
        store->members[METADATA_SLOT].is_holder = true;
        candidate_seat(holder, METADATA_SLOT);
    }
    store->nobody = (struct candidate){store, &store->nobody.own_edge, NO_SLOT};
    store->nobody.own_edge.guard = &store->nobody;
}

void candidate_seat(struct candidate *candidate, size_t slot)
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

struct candidate *candidate_invite(struct store *store, const struct seat *seat)
{
    list_for_each (struct viola_node, other, &store->node->graph->nodes) {
        if (other == store->node || !store->guest_room)
            break;
        if (!node_is_open(other) || hash_text(0, other->name) != seat->name ||
            !other->spec->config->is_unused || other->spec->is_read_only ||
            other->spec->checked != store->node->spec->checked)
            continue;

        struct candidate *guest = add_candidate(store, NULL);
        store->guest_room--;
        guest->is_guest = true;
        guest->own_edge.node = other;
        guest->own_edge.is_read_only = store->is_read_only;
        guest->own_edge.overlay = store->node->overlay;
        return guest;
    }
    return NULL;
}

static bool can_be_heard(const struct candidate *candidate)
{
    const struct viola_node *child = candidate->edge->node;

    return node_is_open(child) && !child->io.abandoned && !node_must_reopen(child);
}

void candidate_hear_label(struct candidate *candidate, struct testimony *testimony)
{
    struct store *store = candidate->store;
    struct error *reason = node_reason(store->node), earlier = *reason;

    memset(testimony, 0, sizeof(*testimony));
    if (!can_be_heard(candidate)) {
        testimony->err = VIOLA_GONE;
        candidate->disowned = NULL;
        return;
    }
    if (store_is_external(store) && candidate != &store->metadata) {
        void *block = buffer_get(&store->staging, BLOCK_BYTES);

        candidate->is_visited = true;
        /* It has no label, but one that is out should show that it works. */
        if (store->is_running)
            testimony->err = copy_read((struct copy){candidate->edge, 0}, block,
                                       min_u64(BLOCK_BYTES, candidate->edge->node->size));
        candidate->is_visited = false;
        viola_buffer_put(block);
        testimony->err = testimony->err == VIOLA_CORRUPT ? 0 : testimony->err;
        return;
    }
    candidate->is_visited = true;
    int err = label_read(store, candidate->edge, &testimony->label);
    candidate->is_visited = false;

    bool is_former = err == LABEL_WIPED || err == LABEL_REUSED;
    testimony->has_label = !err;
    testimony->err = err == VIOLA_BLANK || is_former ? 0 : err;
    candidate->is_wiped = err == LABEL_WIPED;
    candidate->disowned = is_former && strcmp(testimony->label.name, store->node->name) == 0
                              ? text_intern(reason->text)
                              : NULL;
    testimony->reason = *reason;
    *reason = earlier;
}

static bool is_ours(const struct store *store, const struct testimony *testimony)
{
    return testimony->has_label && testimony->label.seal.version <= FORMAT_VERSION &&
           uuids_are_equal(testimony->label.seal.owner, store->label.seal.owner);
}

void candidate_hear_history(struct candidate *candidate, struct testimony *testimony)
{
    struct store *store = candidate->store;

    if (!is_ours(store, testimony))
        return;
    candidate->is_visited = true;
    int err =
        roster_read(store, candidate->edge, &testimony->roster, &testimony->has_intact_roster);
    if (!err)
        err = root_read(store, candidate->edge, NULL, &testimony->root_generation);
    candidate->is_visited = false;
    if (err && !(store->node->is_accepted && testimony->roster.generation))
        testimony->err = FAIL(&testimony->reason, -err, "cannot read the root of '%s': %s",
                              candidate_name(candidate), strerror(-err));
}

static bool is_free(const struct store *store, size_t slot, const struct candidate *candidate)
{
    return store->roster.seats[slot].id &&
           (!store->members[slot].candidate || store->members[slot].candidate == candidate);
}

/* By what it is made of, or else by its name. The samples of one that is in are checked later. */
static size_t slot_without_label(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    const struct root *root = store->is_running ? &store->root : &store->saved;
    struct member_root found;

    if (!store->node->spec->has_changing_members)
        return (size_t)(candidate - store->candidates);
    child_identity_of(candidate->edge->node, &found);
    for (size_t slot = 0; found.arrangement && slot < METADATA_SLOT; slot++)
        if (is_free(store, slot, candidate) && root->members[slot].arrangement == found.arrangement)
            return slot;
    return NO_SLOT;
}

static enum complaint judge(const struct candidate *candidate, const struct testimony *testimony,
                            size_t *slot)
{
    const struct store *store = candidate->store;
    const struct viola_node *child = candidate->edge->node;

    if (testimony->err)
        return !node_is_open(child)  ? COMPLAINT_CLOSED
               : child->io.abandoned ? COMPLAINT_HUNG
                                     : COMPLAINT_FAILING;
    if (store_is_external(store)) {
        *slot = slot_without_label(candidate);
        return *slot == NO_SLOT ? COMPLAINT_BLANK : COMPLAINT_NONE;
    }
    if (!testimony->has_label)
        return COMPLAINT_BLANK;
    if (!is_ours(store, testimony))
        return COMPLAINT_FOREIGN;

    size_t own = testimony->label.slot;
    if (own >= METADATA_SLOT || testimony->label.member_id != store->roster.seats[own].id)
        return COMPLAINT_FORMER;
    if (!is_free(store, own, candidate) || (store->is_running && member_is_in(store, own)))
        return COMPLAINT_CLONE;
    *slot = own;
    return roster_has_run_apart(&store->roster, &testimony->roster, own) ? COMPLAINT_APART
                                                                         : COMPLAINT_NONE;
}

void candidate_place(struct candidate *candidate, const struct testimony *testimony)
{
    struct store *store = candidate->store;
    size_t slot = testimony->err ? candidate->slot : NO_SLOT;

    candidate->complaint = judge(candidate, testimony, &slot);
    candidate_seat(candidate, slot);
    store->roster_floor = max_u64(store->roster_floor, testimony->roster.generation);
    if (slot == NO_SLOT ||
        store->roster.seats[slot].name == hash_text(0, candidate_name(candidate)))
        return;
    store->roster.seats[slot].name = hash_text(0, candidate_name(candidate));
    roster_changed(store);
}

void candidate_examine(struct candidate *candidate, struct testimony *testimony)
{
    candidate_hear_label(candidate, testimony);
    candidate_hear_history(candidate, testimony);
    candidate_place(candidate, testimony);
}

static bool bears_a_members_name(const struct store *store, const struct candidate *candidate)
{
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (store->roster.seats[slot].id &&
            store->roster.seats[slot].name == hash_text(0, candidate_name(candidate)))
            return true;
    return false;
}

bool member_is_named(const struct store *store, size_t slot)
{
    if (store->members[slot].candidate)
        return !store->members[slot].candidate->is_guest;
    for_each_candidate (other, store) {
        bool is_unheard = other->complaint == COMPLAINT_CLOSED ||
                          other->complaint == COMPLAINT_HUNG ||
                          other->complaint == COMPLAINT_FAILING;

        if (other->slot == NO_SLOT && !other->is_guest &&
            (hash_text(0, candidate_name(other)) == store->roster.seats[slot].name ||
             (is_unheard && !bears_a_members_name(store, other))))
            return true;
    }
    return false;
}
