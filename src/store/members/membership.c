/* membership.c: at the start, whether the children are members that the data is complete on. */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "graph/core/graph.h"
#include "store/members/member.h"

/* So that a roster which a crash left on a member that is now absent never outranks ours. */
#define ABSENCE_LEAP (UINT64_C(1) << 20)

/* One testimony for each candidate, and then the `metadata` node's. */
struct roll {
    struct store *store;
    struct testimony *testimonies, metadata;
    const struct testimony *chosen;     /* whose roster counts */
    uint64_t flushes_begun[MOST_SLOTS]; /* by each member, or UINT64_MAX if it does not tell */
};

static struct testimony *testimony_of(struct roll *roll, const struct candidate *candidate)
{
    return candidate == &roll->store->metadata
               ? &roll->metadata
               : &roll->testimonies[candidate - roll->store->candidates];
}

static int fail_unheard(struct store *store, const struct candidate *candidate,
                        const struct testimony *testimony)
{
    const struct viola_node *child = candidate->edge->node;

    if (!node_is_open(child))
        return node_fail_for_child(store->node, child);
    return viola_fail(store->node, EIO, "%s",
                      *testimony->reason.text ? testimony->reason.text : "a child does not answer");
}

static size_t count_supporters(struct roll *roll, const struct label *label)
{
    size_t count = 0;

    for_each_candidate (other, roll->store)
        count += testimony_of(roll, other)->has_label &&
                 uuids_are_equal(testimony_of(roll, other)->label.seal.owner, label->seal.owner);
    return count;
}

/* The child whose label most others agree with, so that a refusal names the odd one out. */
static int choose_witness(struct roll *roll, struct candidate **witness)
{
    struct store *store = roll->store;
    struct candidate *first = store_is_external(store) ? &store->metadata : store->candidates;
    size_t count = store_is_external(store) ? 1 : store->candidate_count, best = 0;
    const struct candidate *end = first + count, *unheard = end;

    for (struct candidate *each = first; each < end; each++) {
        const struct testimony *testimony = testimony_of(roll, each);
        size_t support = 1 + count_supporters(roll, &testimony->label);

        unheard = testimony->err && unheard == end ? each : unheard;
        if (testimony->has_label && testimony->label.seal.version > FORMAT_VERSION)
            return viola_fail(store->node, ENOTSUP,
                              "'%s' has format version %u, which needs a newer Viola",
                              candidate_name(each), testimony->label.seal.version);
        if (testimony->has_label && (testimony->label.flags & LABEL_READY) && support > best) {
            *witness = each;
            best = support;
        }
    }
    if (unheard != end && (!best || !store->node->spec->has_changing_members))
        return fail_unheard(store, unheard, testimony_of(roll, unheard));
    if (!best && !first->edge->node->size)
        return viola_fail(store->node, ENODEV, "'%s' has a capacity of 0, as a pulled disk has",
                          candidate_name(first));
    return best ? 0
                : viola_fail(store->node, -VIOLA_BLANK,
                             "'%s' has no label; 'violactl init' formats it if it is blank",
                             candidate_name(first));
}

/* A crash leaves a member at most one root ahead, and one that has gone on is further. */
static bool is_newer(const struct testimony *a, const struct testimony *b)
{
    if (a->root_generation > b->root_generation + 1 ||
        b->root_generation > a->root_generation + 1 || a->roster.generation == b->roster.generation)
        return a->root_generation > b->root_generation;
    return a->roster.generation > b->roster.generation;
}

static int choose_roster(struct roll *roll)
{
    struct store *store = roll->store;
    const char *chosen = store->node->accepted_member;
    const struct testimony *best =
        roll->metadata.roster.generation && !roll->metadata.err ? &roll->metadata : NULL;

    for_each_candidate (each, store) {
        const struct testimony *testimony = testimony_of(roll, each);

        if (testimony->roster.generation && !testimony->err &&
            (chosen ? strcmp(chosen, candidate_name(each)) == 0
                    : !best || is_newer(testimony, best)))
            best = testimony;
    }
    if (best) {
        roll->chosen = best;
        store->roster = best->roster;
        roster_changed(store);
        store->roster_changes_saved = store->roster_changes;
        return 0;
    }
    if (chosen)
        return viola_fail(store->node, ENOENT, "'%.64s' is not a member that can be read", chosen);
    for_each_candidate (each, store)
        if (testimony_of(roll, each)->err)
            return fail_unheard(store, each, testimony_of(roll, each));
    if (roll->metadata.err)
        return fail_unheard(store, &store->metadata, &roll->metadata);
    return viola_fail(store->node, EBADMSG, "every copy of its list of members is damaged");
}

static int load_root(struct roll *roll)
{
    struct store *store = roll->store;
    const struct candidate *newest = NULL;
    uint64_t generation = 0;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        const struct candidate *each = store->members[slot].candidate;

        if (each && member_holds_metadata(store, slot) &&
            testimony_of(roll, each)->root_generation > generation) {
            newest = each;
            generation = testimony_of(roll, each)->root_generation;
        }
    }
    if (!newest)
        return 0;

    struct candidate *source = store->members[newest->slot].candidate;
    source->is_visited = true;
    int err = root_read(store, source->edge, &store->saved, &(uint64_t){0});
    source->is_visited = false;
    return store->saved.generation == generation
               ? 0
               : viola_fail(store->node, EIO, "cannot read its root: %s",
                            strerror(err ? -err : EIO));
}

static void invite_guests(struct roll *roll)
{
    struct store *store = roll->store;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        struct candidate *guest = member_is_in(store, slot) && !store->members[slot].candidate
                                      ? candidate_invite(store, &store->roster.seats[slot])
                                      : NULL;

        if (guest)
            candidate_examine(guest, testimony_of(roll, guest));
    }
}

/* Children without labels have other WWNs or inodes after a move, but the same names and samples.
 */
static void place_by_name(struct store *store)
{
    for_each_candidate (each, store) {
        for (size_t slot = 0; each->complaint == COMPLAINT_BLANK && slot < store->member_count;
             slot++) {
            if (store->members[slot].candidate || !member_is_in(store, slot) ||
                store->roster.seats[slot].name != hash_text(0, candidate_name(each)))
                continue;
            candidate_seat(each, slot);
            each->is_visited = true;
            if (store->node->is_accepted || child_identity_check(store, slot) == 0)
                each->complaint = COMPLAINT_NONE;
            else
                candidate_seat(each, NO_SLOT);
            each->is_visited = false;
        }
    }
}

static int refuse_apart(const struct roll *roll, const char *child)
{
    struct viola_node *node = roll->store->node;
    const char *other =
        roll->chosen == &roll->metadata
            ? child
            : candidate_name(&roll->store->candidates[roll->chosen - roll->testimonies]);

    viola_set_advice(node, NULL,
                     "copy both sides first, since the one that you do not keep is overwritten; "
                     "then, to keep '%s': violactl accept %s %s; or, to keep '%s': violactl accept "
                     "%s %s",
                     other, node->name, other, child, node->name, child);
    return viola_fail(node, -VIOLA_UNDECIDED, "'%s' and the others have each gone on alone; %s",
                      child, node->health.fix);
}

static int check_complaint(struct roll *roll, struct candidate *candidate)
{
    struct store *store = roll->store;
    struct viola_node *node = store->node;
    const struct label *label = &testimony_of(roll, candidate)->label;
    const char *child = candidate_name(candidate);
    bool is_fixed = !node->spec->has_changing_members;
    bool may_enrol = !is_fixed && node->graph->is_initializing;
    bool is_excused =
        !is_fixed && (node->is_accepted || (may_enrol && viola_is_forced(node, candidate->edge)));

    if (candidate->is_guest || !candidate->complaint)
        return 0;
    if (candidate->complaint == COMPLAINT_APART && !node->accepted_member)
        return refuse_apart(roll, child);
    if (candidate->complaint == COMPLAINT_FOREIGN && !is_excused)
        return viola_fail(node, ESTALE, "'%s' is foreign: it belongs to the %s node '%s' (UUID %s)",
                          child, label->type, label->name, uuid_text(label->seal.owner));
    if (candidate->complaint == COMPLAINT_CLONE && !is_excused)
        return viola_fail(node, ESTALE, "'%s' is a clone of '%s': both have the same UUID and slot",
                          child, member_name(store, label->slot));
    if (candidate->complaint != COMPLAINT_BLANK && candidate->complaint != COMPLAINT_FORMER)
        return is_fixed ? fail_unheard(store, candidate, testimony_of(roll, candidate)) : 0;
    if (is_fixed)
        return viola_fail(node, ESTALE,
                          candidate->complaint == COMPLAINT_BLANK
                              ? "'%s' has no label, and stands in a member's place"
                              : "'%s' is no longer a member",
                          child);
    if (node->graph->is_applying && !may_enrol && !node_had_child(node, candidate->edge->node))
        return viola_fail(node, -VIOLA_BLANK,
                          "'%s' is not a member yet; 'violactl init' makes it one", child);
    return 0;
}

/* The side that a person has chosen goes on, and the other is copied afresh. */
static void overrule(struct roll *roll, struct candidate *candidate)
{
    struct seat *seat = &roll->store->roster.seats[candidate->slot];

    seat->last_roster = testimony_of(roll, candidate)->roster.generation;
    seat->last_root = LACKS_EVERYTHING;
    candidate->complaint = COMPLAINT_NONE;
    roster_changed(roll->store);
}

static void load_flush_counts(struct roll *roll)
{
    struct store *store = roll->store;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        struct candidate *candidate = store->members[slot].candidate;
        struct flush_count count;

        roll->flushes_begun[slot] = UINT64_MAX;
        if (!candidate || !member_is_in(store, slot) || !flush_count_read(candidate, &count))
            continue;
        roll->flushes_begun[slot] = count.begun;
        store->has_read_flush_count = true;
        store->flushes_begun = max_u64(store->flushes_begun, count.begun);
        store->flushes_completed = max_u64(store->flushes_completed, count.completed);
    }
}

/* Takes the member out, unless the rest would not suffice. */
static bool go_without(struct candidate *candidate, enum complaint complaint)
{
    struct store *store = candidate->store;

    if (!store_is_redundant(store) || candidate->slot == METADATA_SLOT ||
        !roster_suffices_without(store, candidate->slot))
        return false;
    candidate->complaint = complaint;
    roster_take_out(store, candidate->slot);
    return true;
}

static int check_member(struct roll *roll, size_t slot)
{
    struct store *store = roll->store;
    struct candidate *candidate = store->members[slot].candidate;
    const struct testimony *testimony = testimony_of(roll, candidate);
    const struct viola_node *child = candidate->edge->node;
    uint64_t recorded = store->saved.members[slot].size;

    /* A crash while a root is written leaves some members one generation behind. */
    if (testimony->root_generation && testimony->root_generation + 1 < store->saved.generation) {
        if (!store_is_redundant(store))
            return viola_fail(store->node, ESTALE,
                              "'%s' is stale: it is an older copy of that member", child->name);
        roster_take_out(store, slot);
        return 0;
    }
    if (roll->flushes_begun[slot] < store->flushes_completed) {
        if (go_without(candidate, COMPLAINT_NONE))
            return 0;
        if (!store->node->is_accepted)
            return viola_fail(store->node, -VIOLA_UNDECIDED,
                              "'%s' is stale: it is an older copy of that member; name the right "
                              "disk, or 'violactl accept %s' serves its old data",
                              child->name, store->node->name);
        store->flushes_completed = roll->flushes_begun[slot];
    }
    if (child->size < recorded && go_without(candidate, COMPLAINT_SMALL))
        return 0;
    if (child->size < recorded)
        return viola_fail(store->node, ESTALE, "'%s' has shrunk from %ju to %ju bytes", child->name,
                          (uintmax_t)recorded, (uintmax_t)child->size);
    if (store->members[slot].is_holder &&
        (!testimony->has_intact_roster ||
         memcmp(&testimony->roster.seal, &store->roster.seal, sizeof(struct seal)) != 0))
        roster_changed(store);
    candidate->is_visited = true;
    int err = store->node->is_accepted ? 0 : child_identity_check(store, slot);
    candidate->is_visited = false;
    return err && err != -ESTALE && go_without(candidate, COMPLAINT_FAILING) ? 0 : err;
}

static int refuse_too_few(struct store *store)
{
    struct error text = {""}, one;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        if (seat_has_role(&store->roster.seats[slot]) &&
            !(store->roster.seats[slot].flags & SEAT_WHOLE)) {
            member_explain(store, slot, &one);
            error_format(&text, "%s%s%s", text.text, *text.text ? "; " : "", one.text);
        }
    }
    return viola_fail(store->node, ENODEV, "too few members are here: %s", text.text);
}

/* Others may have gone on without these, and only state-dir can tell. */
static int check_not_outrun(struct store *store)
{
    struct viola_node *node = store->node;
    uint64_t roles = store->roster.roles, absent = 0, known;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (!store->members[slot].candidate)
            absent |= seat_role_bit(&store->roster.seats[slot]);

    bool is_known = remembered_uuid(node->name, &known) == uuid_text(store->label.seal.owner);
    store->roster_floor = max_u64(store->roster_floor, is_known ? known : 0);
    if (node->is_accepted || (is_known ? !roster_is_outrun(store)
                                       : !absent || !node->layer->suffices(node, roles, absent)))
        return is_known ? flush_count_check(store, remembered_flushes(node->name)) : 0;
    return viola_fail(node, -VIOLA_UNDECIDED,
                      "%s; bring back the others, or 'violactl accept %s' serves from these",
                      is_known
                          ? "the members that are here are stale"
                          : "this host cannot tell whether the members that are here are stale",
                      node->name);
}

static int check_members(struct roll *roll)
{
    struct store *store = roll->store;
    uint64_t were_in = roster_roles_with(&store->roster, SEAT_IN);
    int err = 0;

    load_flush_counts(roll);
    for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++) {
        struct candidate *candidate = store->members[slot].candidate;

        /* Disks appear one by one at boot, and a spare must not take the place of a slow one. */
        if (!candidate && (member_is_in(store, slot) || !store->node->graph->is_applying))
            store->members[slot].awaited_until = viola_now() + store_patience(store);
        if (candidate && candidate->complaint == COMPLAINT_APART)
            overrule(roll, candidate);
        if (member_is_in(store, slot) && !candidate)
            roster_take_out(store, slot);
        else if (member_is_in(store, slot) && store->saved.generation)
            err = check_member(roll, slot);
    }
    if (!err && !roster_suffices_without(store, NO_SLOT))
        err = refuse_too_few(store);
    if (!err && !store->saved.generation)
        err = viola_fail(store->node, EBADMSG, "every copy of its root is damaged");
    if (!err && store_is_redundant(store))
        err = check_not_outrun(store);
    if (were_in != roster_roles_with(&store->roster, SEAT_IN))
        store->roster_floor += ABSENCE_LEAP;
    if (store->node->is_accepted)
        roster_changed(store);
    return err;
}

static int check_count(const struct store *store)
{
    unsigned roles = viola_count_bits(store->roster.roles);
    unsigned children = store->node->spec->members.count;

    if (store->schema.flags & VIOLA_ELASTIC)
        return 0;
    if (store->roster.roles & (store->roster.roles + 1))
        return viola_fail(store->node, EBADMSG, "its roster leaves out a role");
    if (roles == children)
        return 0;
    return store_refuse_edit(store->node, "it was formatted with %u children, and has %u", roles,
                             children);
}

static void seat_all(struct roll *roll)
{
    struct store *store = roll->store;

    for_each_candidate (each, store)
        candidate_seat(each, NO_SLOT);
    for_each_candidate (each, store)
        candidate_place(each, testimony_of(roll, each));
    if (store_is_external(store))
        place_by_name(store);
    invite_guests(roll);
}

static bool guest_knows_better(struct roll *roll)
{
    for_each_candidate (each, roll->store) {
        const struct testimony *testimony = testimony_of(roll, each);

        if (each->is_guest && testimony->roster.generation && !testimony->err &&
            is_newer(testimony, roll->chosen))
            return true;
    }
    return false;
}

static int place_all(struct roll *roll)
{
    struct store *store = roll->store;
    /* Children without labels are known by what the root says. */
    int err = store_is_external(store) ? load_root(roll) : 0;

    if (!err && store_is_external(store) && !store->saved.generation)
        return viola_fail(store->node, EBADMSG, "every copy of its root is damaged");
    if (!err)
        err = check_count(store);
    if (err)
        return err;
    seat_all(roll);
    /* Only a roster says who the guests are, so they are heard late. */
    if (guest_knows_better(roll) && !(err = choose_roster(roll)))
        seat_all(roll);
    for_each_candidate (each, store)
        err = err ? err : check_complaint(roll, each);
    return err || store_is_external(store) ? err : load_root(roll);
}

static int call_roll(struct roll *roll)
{
    struct store *store = roll->store;
    struct candidate *witness = NULL;

    for_each_candidate (each, store)
        candidate_hear_label(each, testimony_of(roll, each));
    if (store_is_external(store))
        candidate_hear_label(&store->metadata, &roll->metadata);

    int err = choose_witness(roll, &witness);
    if (err || !witness)
        return err;
    store->label = testimony_of(roll, witness)->label;
    /* A member that was out has missed a raise. */
    for_each_candidate (each, store) {
        const struct testimony *other = testimony_of(roll, each);

        if (!other->has_label || !uuids_are_equal(other->label.seal.owner, store->label.seal.owner))
            continue;
        store->label.layer_version =
            (uint32_t)max_u64(store->label.layer_version, other->label.layer_version);
        store->label.flags |= other->label.flags & LABEL_REQUIRED_FEATURES;
    }
    witness->is_visited = true;
    err = label_check_owner(store, witness->edge);
    witness->is_visited = false;
    if (err)
        return err;
    for_each_candidate (each, store)
        candidate_hear_history(each, testimony_of(roll, each));
    candidate_hear_history(&store->metadata, &roll->metadata);
    err = choose_roster(roll);
    if (!err)
        err = place_all(roll);
    return err ? err : check_members(roll);
}

int members_identify(struct store *store)
{
    struct roll *roll = must_calloc(1, sizeof(*roll));

    roll->store = store;
    roll->testimonies =
        must_calloc(store->candidate_count + store->guest_room, sizeof(*roll->testimonies));
    store->withholds_roster = true;

    int err = call_roll(roll);
    free(roll->testimonies);
    free(roll);
    return err;
}
