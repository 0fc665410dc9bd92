/*
 * assemble.c: when a store opens, finding out which children are its members, and whether those
 * hold all the current data. Nothing is written before that is known.
 */
#include <stdlib.h>

#include "store/members/internal.h"

/* Added to the generation when a member is absent, so that a table which a crash left only on that
 * member never outranks the tables of the others. */
#define ABSENCE_GAP (UINT64_C(1) << 20)

struct assembly {
    struct store *store;
    struct probe *probes, metadata;
    const struct probe *chosen;         /* the probe whose member table is used */
    uint64_t flushes_begun[MOST_SLOTS]; /* by slot; UINT64_MAX if the member has no count */
};

static struct probe *probe_of(struct assembly *assembly, const struct candidate *candidate)
{
    return candidate == &assembly->store->candidates.metadata
               ? &assembly->metadata
               : &assembly->probes[candidate - assembly->store->candidates.all];
}

static int fail_unreadable(struct store *store, const struct candidate *candidate,
                           const struct probe *probe)
{
    const struct viola_node *child = candidate->edge->node;

    if (!node_is_open(child))
        return node_fail_for_child(store->node, child);
    return viola_fail(store->node, EIO, "%s",
                      *probe->reason.text ? probe->reason.text : "a child does not answer");
}

static size_t count_agreeing(struct assembly *assembly, const struct label *label)
{
    size_t count = 0;

    for_each_candidate (other, assembly->store)
        count += probe_of(assembly, other)->has_label &&
                 uuids_are_equal(probe_of(assembly, other)->label.seal.owner, label->seal.owner);
    return count;
}

/* Chooses the child whose label most others agree with, so that a refusal names the odd one out. */
static int choose_reference(struct assembly *assembly, struct candidate **reference)
{
    struct store *store = assembly->store;
    struct candidate *first =
        store_is_external(store) ? &store->candidates.metadata : store->candidates.all;
    size_t count = store_is_external(store) ? 1 : store->candidates.count, best = 0;
    const struct candidate *end = first + count, *unreadable = end;

    for (struct candidate *each = first; each < end; each++) {
        const struct probe *probe = probe_of(assembly, each);
        size_t support = 1 + count_agreeing(assembly, &probe->label);

        unreadable = probe->err && unreadable == end ? each : unreadable;
        if (probe->has_label && probe->label.seal.version > FORMAT_VERSION)
            return viola_fail(store->node, ENOTSUP,
                              "'%s' has format version %u, which needs a newer Viola",
                              candidate_name(each), probe->label.seal.version);
        if (probe->has_label && (probe->label.flags & LABEL_READY) && support > best) {
            *reference = each;
            best = support;
        }
    }
    if (unreadable != end && (!best || !store->node->spec->has_changing_members))
        return fail_unreadable(store, unreadable, probe_of(assembly, unreadable));
    if (!best && !first->edge->node->size)
        return viola_fail(store->node, ENODEV, "'%s' has a capacity of 0, as a pulled disk has",
                          candidate_name(first));
    return best ? 0
                : viola_fail(store->node, -VIOLA_BLANK,
                             "'%s' has no label; 'violactl init' formats it if it is blank",
                             candidate_name(first));
}

/* A crash leaves a member at most one root ahead. A member further ahead has run on its own. */
static bool is_newer(const struct probe *a, const struct probe *b)
{
    if (a->root_generation > b->root_generation + 1 ||
        b->root_generation > a->root_generation + 1 || a->table.generation == b->table.generation)
        return a->root_generation > b->root_generation;
    return a->table.generation > b->table.generation;
}

static int choose_table(struct assembly *assembly)
{
    struct store *store = assembly->store;
    const char *chosen = store->node->accept.member;
    const struct probe *best =
        assembly->metadata.table.generation && !assembly->metadata.err ? &assembly->metadata : NULL;

    for_each_candidate (each, store) {
        const struct probe *probe = probe_of(assembly, each);

        if (probe->table.generation && !probe->err &&
            (chosen ? strcmp(chosen, candidate_name(each)) == 0 : !best || is_newer(probe, best)))
            best = probe;
    }
    if (best) {
        assembly->chosen = best;
        store->member_table = best->table;
        member_table_changed(store);
        store->membership.changes_saved = store->membership.changes;
        return 0;
    }
    if (chosen)
        return viola_fail(store->node, ENOENT, "'%.64s' is not a member that can be read", chosen);
    for_each_candidate (each, store)
        if (probe_of(assembly, each)->err)
            return fail_unreadable(store, each, probe_of(assembly, each));
    if (assembly->metadata.err)
        return fail_unreadable(store, &store->candidates.metadata, &assembly->metadata);
    return viola_fail(store->node, EBADMSG, "every copy of its list of members is damaged");
}

static int load_root(struct assembly *assembly)
{
    struct store *store = assembly->store;
    const struct candidate *newest = NULL;
    uint64_t generation = 0;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        const struct candidate *each = store->members[slot].candidate;

        if (each && member_holds_metadata(store, slot) &&
            probe_of(assembly, each)->root_generation > generation) {
            newest = each;
            generation = probe_of(assembly, each)->root_generation;
        }
    }
    if (!newest)
        return 0;

    struct candidate *source = store->members[newest->slot].candidate;
    source->bypasses_guard = true;
    int err = root_read(store, source->edge, &store->saved, &(uint64_t){0});
    source->bypasses_guard = false;
    return store->saved.generation == generation
               ? 0
               : viola_fail(store->node, EIO, "cannot read its root: %s",
                            strerror(err ? -err : EIO));
}

static void add_outgoing_members(struct assembly *assembly)
{
    struct store *store = assembly->store;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        struct candidate *outgoing =
            member_is_in(store, slot) && !store->members[slot].candidate
                ? candidate_add_outgoing(store, &store->member_table.slots[slot])
                : NULL;

        if (outgoing)
            candidate_examine(outgoing, probe_of(assembly, outgoing));
    }
}

/* A child without a label that has been copied has a new WWN or inode, but its name and samples. */
static void place_by_name(struct store *store)
{
    for_each_candidate (each, store) {
        for (size_t slot = 0; each->problem == PROBLEM_BLANK && slot < store->member_count;
             slot++) {
            if (store->members[slot].candidate || !member_is_in(store, slot) ||
                store->member_table.slots[slot].name != candidate_hash(each))
                continue;
            candidate_set_slot(each, slot);
            each->bypasses_guard = true;
            if (viola_is_accepted(store->node) || child_identity_check(store, slot) == 0)
                each->problem = PROBLEM_NONE;
            else
                candidate_set_slot(each, NO_SLOT);
            each->bypasses_guard = false;
        }
    }
}

static int refuse_diverged(const struct assembly *assembly, const char *child)
{
    struct viola_node *node = assembly->store->node;
    const char *other =
        assembly->chosen == &assembly->metadata
            ? child
            : candidate_name(&assembly->store->candidates.all[assembly->chosen - assembly->probes]);

    viola_set_advice(node, NULL,
                     "copy both sides first, since the one that you do not keep is overwritten; "
                     "then, to keep '%s': violactl accept %s %s; or, to keep '%s': violactl accept "
                     "%s %s",
                     other, node->name, other, child, node->name, child);
    return viola_fail(
        node, -VIOLA_UNDECIDED,
        "'%s' and the others have diverged: each side has writes that the other lacks; %s", child,
        node->health.fix);
}

static int check_problem(struct assembly *assembly, struct candidate *candidate)
{
    struct store *store = assembly->store;
    struct viola_node *node = store->node;
    const struct label *label = &probe_of(assembly, candidate)->label;
    const char *child = candidate_name(candidate);
    bool is_fixed = !node->spec->has_changing_members;
    bool may_enrol = !is_fixed && node->graph->is_initializing;
    bool is_excused = !is_fixed && (viola_is_accepted(node) ||
                                    (may_enrol && viola_is_forced(node, candidate->edge)));

    if (candidate->is_outgoing || !candidate->problem)
        return 0;
    if (candidate->problem == PROBLEM_DIVERGED && !node->accept.member)
        return refuse_diverged(assembly, child);
    if (candidate->problem == PROBLEM_FOREIGN && !is_excused)
        return viola_fail(node, ESTALE, "'%s' is foreign: it belongs to the %s node '%s' (UUID %s)",
                          child, label->type, label->name, uuid_text(label->seal.owner));
    if (candidate->problem == PROBLEM_CLONE && !is_excused)
        return viola_fail(node, ESTALE, "'%s' is a clone of '%s': both have the same UUID and slot",
                          child, member_name(store, label->slot));
    if (candidate->problem != PROBLEM_BLANK && candidate->problem != PROBLEM_FORMER)
        return is_fixed ? fail_unreadable(store, candidate, probe_of(assembly, candidate)) : 0;
    if (is_fixed)
        return viola_fail(node, ESTALE,
                          candidate->problem == PROBLEM_BLANK
                              ? "'%s' has no label, so it is not the member that was here"
                              : "'%s' is no longer a member",
                          child);
    if (node->graph->is_applying && !may_enrol && !node_had_child(node, candidate->edge->node))
        return viola_fail(node, -VIOLA_BLANK,
                          "'%s' is not a member yet; 'violactl init' makes it one", child);
    return 0;
}

/* The operator has chosen the other side, so this member will be overwritten in full. */
static void discard_diverged(struct assembly *assembly, struct candidate *candidate)
{
    struct slot *entry = &assembly->store->member_table.slots[candidate->slot];

    entry->last_table = probe_of(assembly, candidate)->table.generation;
    entry->last_root = LACKS_EVERYTHING;
    candidate->problem = PROBLEM_NONE;
    member_table_changed(assembly->store);
}

static int load_flush_count(void *context, size_t slot)
{
    struct assembly *assembly = context;
    struct store *store = assembly->store;
    struct candidate *candidate = store->members[slot].candidate;
    struct flush_count count;

    if (!candidate || !member_is_in(store, slot) || !flush_count_read(candidate, &count))
        return 0;
    assembly->flushes_begun[slot] = count.begun;
    store->freshness.has_read_count = true;
    store->freshness.begun = max_u64(store->freshness.begun, count.begun);
    store->freshness.completed = max_u64(store->freshness.completed, count.completed);
    return 0;
}

/* Takes the member out, unless the rest would not suffice. */
static bool go_without(struct candidate *candidate, enum problem problem)
{
    struct store *store = candidate->store;

    if (!store_is_redundant(store) || candidate->slot == METADATA_SLOT ||
        !members_suffice_without(store, candidate->slot))
        return false;
    candidate->problem = problem;
    member_take_out(store, candidate->slot);
    return true;
}

static int check_member(struct assembly *assembly, size_t slot)
{
    struct store *store = assembly->store;
    struct candidate *candidate = store->members[slot].candidate;
    const struct probe *probe = probe_of(assembly, candidate);
    const struct viola_node *child = candidate->edge->node;
    uint64_t recorded = store->saved.members[slot].size;

    /* A crash while a root is written leaves some members one generation behind. */
    if (probe->root_generation && probe->root_generation + 1 < store->saved.generation) {
        if (!store_is_redundant(store))
            return viola_fail(store->node, ESTALE,
                              "'%s' is stale: it is an older copy of that member", child->name);
        member_take_out(store, slot);
        return 0;
    }
    if (assembly->flushes_begun[slot] < store->freshness.completed) {
        if (go_without(candidate, PROBLEM_NONE))
            return 0;
        if (!viola_is_accepted(store->node))
            return viola_fail(store->node, -VIOLA_UNDECIDED,
                              "'%s' is stale: it is an older copy of that member; name the right "
                              "disk, or 'violactl accept %s' serves its old data",
                              child->name, store->node->name);
        store->freshness.completed = assembly->flushes_begun[slot];
    }
    if (child->size < recorded && go_without(candidate, PROBLEM_SMALL))
        return 0;
    if (child->size < recorded)
        return viola_fail(store->node, ESTALE, "'%s' has shrunk from %ju to %ju bytes", child->name,
                          (uintmax_t)recorded, (uintmax_t)child->size);
    if (store->members[slot].is_holder &&
        (!probe->has_intact_table ||
         memcmp(&probe->table.seal, &store->member_table.seal, sizeof(struct seal)) != 0))
        member_table_changed(store);
    candidate->bypasses_guard = true;
    int err = viola_is_accepted(store->node) ? 0 : child_identity_check(store, slot);
    candidate->bypasses_guard = false;
    return err && err != -ESTALE && go_without(candidate, PROBLEM_FAILING) ? 0 : err;
}

static int refuse_too_few(struct store *store)
{
    struct error text = {""}, one;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        if (member_has_role(store, slot) && !(store->member_table.slots[slot].flags & SLOT_WHOLE)) {
            member_explain(store, slot, &one);
            error_format(&text, "%s%s%s", text.text, *text.text ? "; " : "", one.text);
        }
    }
    return viola_fail(store->node, ENODEV, "too few members are here: %s", text.text);
}

/* Absent members may have run without those that are here. Only state-dir can tell. */
static int check_not_stale(struct store *store)
{
    struct viola_node *node = store->node;
    uint64_t roles = store->member_table.roles, absent = 0;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (!store->members[slot].candidate)
            absent |= slot_role_bit(&store->member_table.slots[slot]);

    bool may_have_run =
        absent && (node->layer->suffices(node, roles, absent) || redundancy_allows(store, absent));
    struct known_store known = host_record_read(node->name);
    bool is_known = known.uuid == uuid_text(store->label.seal.owner);
    store->membership.generation_floor =
        max_u64(store->membership.generation_floor, is_known ? known.generation : 0);
    if (viola_is_accepted(node) || (is_known ? !host_record_is_newer(store) : !may_have_run))
        return is_known ? flush_count_check(store, known.flushes) : 0;
    return viola_fail(node, -VIOLA_UNDECIDED,
                      "%s; bring back the others, or 'violactl accept %s' serves from these",
                      is_known
                          ? "the members that are here are stale"
                          : "this host cannot tell whether the members that are here are stale",
                      node->name);
}

static int check_members(struct assembly *assembly)
{
    struct store *store = assembly->store;
    uint64_t were_in = roles_with(store, SLOT_IN, 0);
    int err = 0;

    memset(assembly->flushes_begun, 0xff, sizeof(assembly->flushes_begun));
    viola_parallel(store->member_count, load_flush_count, assembly);
    for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++) {
        struct candidate *candidate = store->members[slot].candidate;

        /* Disks appear one by one at boot, and a spare must not take the place of a slow one. */
        if (!candidate && (member_is_in(store, slot) || !store->node->graph->is_applying))
            store->members[slot].awaited_until = viola_now() + store_timeout(store);
        if (candidate && candidate->problem == PROBLEM_DIVERGED)
            discard_diverged(assembly, candidate);
        if (member_is_in(store, slot) && !candidate)
            member_take_out(store, slot);
        else if (member_is_in(store, slot) && store->saved.generation)
            err = check_member(assembly, slot);
    }
    if (!err && !members_suffice_without(store, NO_SLOT))
        err = refuse_too_few(store);
    if (!err && !store->saved.generation)
        err = viola_fail(store->node, EBADMSG, "every copy of its root is damaged");
    if (!err && store_is_redundant(store))
        err = check_not_stale(store);
    if (were_in != roles_with(store, SLOT_IN, 0))
        store->membership.generation_floor += ABSENCE_GAP;
    if (viola_is_accepted(store->node))
        member_table_changed(store);
    return err;
}

static int check_count(const struct store *store)
{
    unsigned roles = viola_count_bits(store->member_table.roles);
    unsigned children = store->node->spec->members.count;

    if (store->schema.flags & VIOLA_ELASTIC)
        return 0;
    if (store->member_table.roles & (store->member_table.roles + 1))
        return viola_fail(store->node, EBADMSG, "its member table leaves out a role");
    if (roles == children)
        return 0;
    return store_refuse_edit(store->node, "it was formatted with %u children, and has %u", roles,
                             children);
}

static void place_candidates(struct assembly *assembly)
{
    struct store *store = assembly->store;

    for_each_candidate (each, store)
        candidate_set_slot(each, NO_SLOT);
    for_each_candidate (each, store)
        candidate_place(each, probe_of(assembly, each));
    if (store_is_external(store))
        place_by_name(store);
    add_outgoing_members(assembly);
}

static bool outgoing_has_newer_table(struct assembly *assembly)
{
    for_each_candidate (each, assembly->store) {
        const struct probe *probe = probe_of(assembly, each);

        if (each->is_outgoing && probe->table.generation && !probe->err &&
            is_newer(probe, assembly->chosen))
            return true;
    }
    return false;
}

static int place_all(struct assembly *assembly)
{
    struct store *store = assembly->store;
    /* Children without labels are known by what the root says. */
    int err = store_is_external(store) ? load_root(assembly) : 0;

    if (!err && store_is_external(store) && !store->saved.generation)
        return viola_fail(store->node, EBADMSG, "every copy of its root is damaged");
    if (!err)
        err = check_count(store);
    if (err)
        return err;
    place_candidates(assembly);
    /* Outgoing members are found through the member table, and may then have a newer table. */
    if (outgoing_has_newer_table(assembly) && !(err = choose_table(assembly)))
        place_candidates(assembly);
    for_each_candidate (each, store)
        err = err ? err : check_problem(assembly, each);
    return err || store_is_external(store) ? err : load_root(assembly);
}

static int probe_label(void *context, size_t index)
{
    struct assembly *assembly = context;

    candidate_read_label(&assembly->store->candidates.all[index], &assembly->probes[index]);
    return 0;
}

static int probe_generations(void *context, size_t index)
{
    struct assembly *assembly = context;

    candidate_read_generations(&assembly->store->candidates.all[index], &assembly->probes[index]);
    return 0;
}

static int assemble(struct assembly *assembly)
{
    struct store *store = assembly->store;
    struct candidate *reference = NULL;

    viola_parallel(store->candidates.count, probe_label, assembly);
    if (store_is_external(store))
        candidate_read_label(&store->candidates.metadata, &assembly->metadata);

    int err = choose_reference(assembly, &reference);
    if (err || !reference)
        return err;
    store->label = probe_of(assembly, reference)->label;
    /* A member that was out may have missed an upgrade of the format, so the highest counts. */
    for_each_candidate (each, store) {
        const struct probe *other = probe_of(assembly, each);

        if (!other->has_label || !uuids_are_equal(other->label.seal.owner, store->label.seal.owner))
            continue;
        store->label.layer_version =
            (uint32_t)max_u64(store->label.layer_version, other->label.layer_version);
        store->label.flags |= other->label.flags & LABEL_REQUIRED_FEATURES;
    }
    reference->bypasses_guard = true;
    err = label_check_owner(store, reference->edge);
    reference->bypasses_guard = false;
    if (err)
        return err;
    viola_parallel(store->candidates.count, probe_generations, assembly);
    candidate_read_generations(&store->candidates.metadata, &assembly->metadata);
    err = choose_table(assembly);
    if (!err)
        err = place_all(assembly);
    return err ? err : check_members(assembly);
}

int members_assemble(struct store *store)
{
    struct assembly *assembly = must_calloc(1, sizeof(*assembly));

    assembly->store = store;
    assembly->probes = must_calloc(store->candidates.count + store->candidates.outgoing_room,
                                   sizeof(*assembly->probes));
    store->membership.defers_saving = true;

    int err = assemble(assembly);
    free(assembly->probes);
    free(assembly);
    return err;
}
