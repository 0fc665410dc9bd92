/*
 * membership_job.c: the job that takes working children in, and lets unwanted members go.
 *
 * The job starts only once the config is final, so an `apply` that is undone has changed no role.
 */
#include <stdlib.h>

#include "graph/plugin/job.h"
#include "store/journal/transaction.h"
#include "store/members/internal.h"

static void strip_role(struct store *store, size_t slot)
{
    if (member_is_in(store, slot))
        member_take_out(store, slot);
    store->member_table.slots[slot].role = NO_ROLE;
    store->member_table.slots[slot].flags &= SLOT_BARRED;
    member_table_changed(store);
    /* The smallest member may be gone. */
    store->node->health.needs_update = true;
    members_announce(store);
}

void members_prune_role(struct store *store, size_t slot)
{
    const struct slot *slots = store->member_table.slots;

    for (size_t other = 0;
         !store->members[slot].candidate->is_outgoing && other < store->member_count; other++)
        if (other != slot && slot_has_role(&slots[other]) && slots[other].role == slots[slot].role)
            strip_role(store, other);
}

uint64_t orphaned_roles(const struct store *store)
{
    uint64_t roles = store->member_table.roles;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (member_has_role(store, slot) && member_is_named(store, slot))
            roles &= ~slot_role_bit(&store->member_table.slots[slot]);
    return roles;
}

static unsigned lowest_role(uint64_t roles)
{
    return roles ? viola_lowest_bit(roles) : NO_ROLE;
}

static int surplus_roles(const struct store *store)
{
    return (int)viola_count_bits(store->member_table.roles) - (int)store->node->spec->members.count;
}

/* The roles of members that were absent when the store opened, and may only be late. */
static uint64_t awaited_roles(const struct store *store)
{
    uint64_t roles = 0;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (viola_now() < store->members[slot].awaited_until && member_is_named(store, slot) &&
            !(store->member_table.slots[slot].flags & SLOT_BARRED))
            roles |= slot_role_bit(&store->member_table.slots[slot]);
    return roles;
}

/* A role that does not exist yet, or NO_ROLE. Roles are numbered below the most children. */
static unsigned unused_role(const struct store *store)
{
    unsigned role = lowest_role(~store->member_table.roles);

    return role < store->node->layer->children.maximum ? role : NO_ROLE;
}

/* The role for a new member, or NO_ROLE. A child in `on` first replaces a member that left `on`. */
static unsigned role_for(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    uint64_t orphaned = orphaned_roles(store), in = roles_with(store, SLOT_IN, 0);
    /* A role that is being emptied needs no replacement. */
    uint64_t roles =
        store->member_table.roles & ~(roles_with(store, SLOT_RETIRED, 0) & (orphaned | ~in));
    int surplus = (int)viola_count_bits(roles) - (int)store->node->spec->members.count;

    if (!candidate->is_spare && (roles & orphaned))
        return lowest_role(roles & orphaned);
    if (!candidate->is_spare && (store->schema.flags & VIOLA_ELASTIC) && surplus < 0)
        return unused_role(store);
    return lowest_role(roles & ~in & ~awaited_roles(store) & ~(surplus > 0 ? orphaned : 0));
}

static bool is_due(const struct candidate *candidate)
{
    const struct slot *entry = candidate_entry(candidate);

    if (candidate_is_in(candidate) || candidate->is_outgoing || viola_now() < candidate->retry_at ||
        (entry && (entry->flags & SLOT_BARRED)))
        return false;
    return candidate->problem ||
           (entry && (slot_has_role(entry) || role_for(candidate) != NO_ROLE));
}

/* Sets the candidate's problem if it is too small for the role. */
static void check_size(struct candidate *candidate, unsigned role)
{
    candidate->least_size = layout_least_for_role(candidate->store, role);
    if (!candidate->problem && candidate->edge->node->size < candidate->least_size)
        candidate->problem = PROBLEM_SMALL;
}

/* Returns the role for a new member. If that is a new role because the member is too small for the
 * role that needs one, `replaced` gets the latter. */
static unsigned choose_role(struct candidate *candidate, unsigned *replaced)
{
    const struct store *store = candidate->store;
    unsigned role = role_for(candidate);

    if (candidate->edge->node->size < layout_least_for_role(store, role) &&
        unused_role(store) != NO_ROLE) {
        *replaced = role;
        role = unused_role(store);
    }
    check_size(candidate, role);
    return role;
}

static void consider(struct candidate *candidate, struct probe *probe)
{
    struct store *store = candidate->store;

    candidate_recognise(candidate, probe);
    check_size(candidate, candidate_entry(candidate) ? candidate_entry(candidate)->role : NO_ROLE);
    if (candidate->problem || !is_due(candidate))
        return;

    const struct slot *entry = &store->member_table.slots[candidate->slot];
    bool is_new = !slot_has_role(entry);
    enum contents contents = is_new ? CONTENTS_OLD : candidate_contents(candidate, probe);
    if (contents == CONTENTS_SUSPECT) {
        member_distrust(store, candidate->slot);
        return;
    }
    /* The reads have waited. Meanwhile the operator may have acted, or the role may be filled. */
    if (!is_due(candidate))
        return;

    unsigned replaced = NO_ROLE, role = is_new ? choose_role(candidate, &replaced) : entry->role;
    if (candidate->problem ||
        member_join(candidate, role, replaced, contents == CONTENTS_OLD) == 0 ||
        candidate_is_in(candidate))
        return;
    candidate->problem = PROBLEM_FAILING;
    candidate_back_off(candidate);
}

static void shed_role(struct store *store, unsigned role)
{
    store->member_table.roles &= ~viola_bit(role);
    store->member_table.extra_roles &= ~viola_bit(role);
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (member_has_role(store, slot) && store->member_table.slots[slot].role == role)
            strip_role(store, slot);
}

/* The first role that the config has given up and the data can do without. */
static unsigned role_to_shed(const struct store *store)
{
    struct viola_node *node = store->node;
    uint64_t roles = store->member_table.roles,
             whole = roles_with(store, SLOT_WHOLE, store->membership.flawed_slots);
    bool may_shed = store_is_redundant(store) && (store->schema.flags & VIOLA_ELASTIC) &&
                    !(store->schema.flags & VIOLA_FILLS_ROLES) && surplus_roles(store) > 0;

    for (uint64_t rest = may_shed ? orphaned_roles(store) : 0; rest; rest &= rest - 1) {
        uint64_t others = ~viola_bit(lowest_role(rest));

        if ((whole & others) && node->layer->suffices(node, roles & others, whole & others))
            return lowest_role(rest);
    }
    return NO_ROLE;
}

static bool is_forgotten(const struct store *store, size_t slot)
{
    const struct slot *entry = &store->member_table.slots[slot];

    return entry->id && !slot_has_role(entry) && !member_is_named(store, slot);
}

static int tidy_slot(struct store *store, size_t slot)
{
    struct slot *entry = &store->member_table.slots[slot];

    if (member_is_rebuilding(store, slot))
        return stale_promote(store, slot);
    if (entry->flags & SLOT_WHOLE)
        members_prune_role(store, slot);
    if (!is_forgotten(store, slot))
        return 0;

    int err = member_table_sync(store);
    if (!err && store_is_redundant(store))
        err = stale_set_all(store, slot, false);
    if (err)
        return err;
    if (store->members[slot].candidate)
        candidate_set_slot(store->members[slot].candidate, NO_SLOT);
    *entry = (struct slot){.tenure = entry->tenure};
    member_table_changed(store);
    return 0;
}

static int update_members(struct store *store, struct probe *probe)
{
    int err = stale_note_intents(store);

    host_record_retry(store);
    /* Members that come back go before spares. Children in `on` are first in the list anyway. */
    for (int has_role = 1; has_role >= 0; has_role--)
        for_each_candidate (each, store)
            if (!err && !node_is_closing(store->node) && is_due(each) &&
                has_role == (each->slot == NO_SLOT || member_has_role(store, each->slot)))
                consider(each, probe);
    for (unsigned role; (role = role_to_shed(store)) != NO_ROLE;)
        shed_role(store, role);
    for (size_t slot = 0; !err && slot < store->member_count; slot++)
        err = tidy_slot(store, slot);
    return err ? err : member_table_sync(store);
}

static int run_job(struct viola_node *node, struct viola_job *job)
{
    struct store *store = node->store;
    struct probe *probe = must_calloc(1, sizeof(*probe));
    int err = 0;

    mutex_lock(&store->membership.job_lock);
    while (!err && store->membership.needs_job && !node_is_closing(node)) {
        uint64_t changes = store->membership.changes;

        store->membership.needs_job = false;
        err = update_members(store, probe);
        if (changes != store->membership.changes)
            members_announce(store);
    }
    mutex_unlock(&store->membership.job_lock);
    free(probe);
    if (node->health.needs_update)
        graph_ask_for_retry(node->graph);
    return store->is_broken ? 0 : err;
}

static bool has_work(const struct store *store)
{
    for_each_candidate (each, store)
        if (is_due(each) || (each->is_outgoing && candidate_is_in(each)))
            return true;
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (is_forgotten(store, slot) || member_is_rebuilding(store, slot) ||
            store->members[slot].has_unnoted_intents)
            return true;
    return role_to_shed(store) != NO_ROLE || store->node->health.needs_update ||
           store->host_record.is_outdated;
}

void membership_job_start(struct store *store)
{
    struct viola_node *node = store->node;

    if (!store->membership.is_config_final || store->is_broken || store->is_read_only ||
        node_is_closing(node) || !node->spec->has_changing_members || !has_work(store))
        return;
    store->membership.needs_job = true;
    node_start_own_job(node, "members", run_job);
}

void viola_set_flawed(struct viola_node *node, uint64_t slots)
{
    struct store *store = store_of(node);
    bool has_healed = store->membership.flawed_slots & ~slots;

    store->membership.flawed_slots = slots;
    if (has_healed)
        membership_job_start(store);
}

bool store_awaits_members(const struct viola_node *node)
{
    for_each_candidate (each, node->store)
        if (!each->is_outgoing && (each->problem || is_due(each)))
            return !node->store->is_read_only;
    return node->store->host_record.is_outdated;
}

int store_accept(struct viola_node *node, const char *name)
{
    struct store *store = node->store;
    struct candidate *chosen = NULL;

    for_each_candidate (each, store)
        chosen = strcmp(candidate_name(each), name) == 0 ? each : chosen;
    if (!chosen || !node->spec->has_changing_members || store->is_read_only)
        return viola_fail(node, ENOENT, "'%.64s' is not a member that it can take in", name);
    if (chosen->problem == PROBLEM_DIVERGED)
        return viola_fail(node, EBUSY,
                          "it serves the other side's data; to keep that of '%s', stop "
                          "the daemon, start it, and accept then",
                          name);
    for_each_candidate (each, store) {
        if (each->problem != PROBLEM_DIVERGED || !candidate_is_in(chosen))
            continue;
        store->member_table.slots[each->slot].last_table = store->membership.generation_floor;
        store->member_table.slots[each->slot].last_root = LACKS_EVERYTHING;
    }
    if (chosen->slot != NO_SLOT)
        store->member_table.slots[chosen->slot].flags &= (uint8_t) ~(SLOT_BARRED | SLOT_RETIRED);
    chosen->retry_at = chosen->retry_delay = 0;
    member_table_changed(store);

    int err = member_table_sync(store);
    members_announce(store);
    membership_job_start(store);
    return err ? viola_fail(node, -err, "cannot write its metadata: %s", strerror(-err)) : 0;
}

int member_release(struct store *store, size_t slot)
{
    struct slot *entry = &store->member_table.slots[slot];
    int err = checkpoint(store);

    if (err || !(entry->flags & SLOT_RETIRED))
        return err ? err : -ECANCELED;
    /* During the checkpoint the member may have been accepted, written and retired again. */
    if (store->root.members[slot].used_blocks || store->allocator.claimed_blocks[slot] ||
        loans_use_role(store, entry->role))
        return -EBUSY;
    entry->flags |= SLOT_BARRED;
    shed_role(store, entry->role);
    return member_table_sync(store);
}
