/*
 * membership_job.c: the job that brings the members into line with the config and with what works.
 *
 * It starts only once a config stands, so that an `apply` which is taken back has changed no role.
 */
#include <stdlib.h>
#include <string.h>

#include "graph/core/graph.h"
#include "graph/plugin/job.h"
#include "store/journal/transaction.h"
#include "store/members/member.h"

static void strip_role(struct store *store, size_t slot)
{
    if (member_is_in(store, slot))
        roster_take_out(store, slot);
    store->roster.seats[slot].role = NO_ROLE;
    store->roster.seats[slot].flags &= SEAT_BARRED;
    roster_changed(store);
    /* The smallest member may be gone. */
    store->node->needs_update = true;
    members_announce(store);
}

void members_prune_role(struct store *store, size_t slot)
{
    const struct seat *seats = store->roster.seats;

    for (size_t other = 0; !store->members[slot].candidate->is_guest && other < store->member_count;
         other++)
        if (other != slot && seat_has_role(&seats[other]) && seats[other].role == seats[slot].role)
            strip_role(store, other);
}

static uint64_t named_roles(const struct store *store, unsigned flags)
{
    uint64_t roles = 0;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        const struct seat *seat = &store->roster.seats[slot];

        if (seat_has_role(seat) && (seat->flags & flags) == flags && member_is_named(store, slot))
            roles |= seat_role_bit(seat);
    }
    return roles;
}

static unsigned lowest_role(uint64_t roles)
{
    return roles ? viola_lowest_bit(roles) : NO_ROLE;
}

static int surplus_roles(const struct store *store)
{
    return (int)viola_count_bits(store->roster.roles) - (int)store->node->spec->members.count;
}

/* The roles of members that were absent when the store opened, and may only be late. */
static uint64_t awaited_roles(const struct store *store)
{
    uint64_t roles = 0;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (viola_now() < store->members[slot].awaited_until && member_is_named(store, slot) &&
            !(store->roster.seats[slot].flags & SEAT_BARRED))
            roles |= seat_role_bit(&store->roster.seats[slot]);
    return roles;
}

/* A child in `on` first takes the place of one that has left the config. */
static unsigned role_for(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    uint64_t roles = store->roster.roles, orphaned = roles & ~named_roles(store, 0);

    if (!candidate->is_spare && orphaned)
        return lowest_role(orphaned);
    if (!candidate->is_spare && (store->schema.flags & VIOLA_ELASTIC) && surplus_roles(store) < 0)
        return lowest_role(~roles);
    return lowest_role(roles & ~roster_roles_with(&store->roster, SEAT_IN) & ~awaited_roles(store) &
                       ~(surplus_roles(store) > 0 ? orphaned : 0));
}

static bool is_due(const struct candidate *candidate)
{
    const struct seat *seat =
        candidate->slot == NO_SLOT ? NULL : &candidate->store->roster.seats[candidate->slot];

    if (candidate_is_in(candidate) || candidate->is_guest || viola_now() < candidate->retry_at ||
        (seat && (seat->flags & SEAT_BARRED)))
        return false;
    return candidate->complaint ||
           (seat && (seat_has_role(seat) || role_for(candidate) != NO_ROLE));
}

static void consider(struct candidate *candidate, struct testimony *testimony)
{
    struct store *store = candidate->store;

    candidate_recognise(candidate, testimony);
    if (!candidate->complaint && !candidate_is_large_enough(candidate))
        candidate->complaint = COMPLAINT_SMALL;
    if (candidate->complaint || !is_due(candidate))
        return;

    const struct seat *seat = &store->roster.seats[candidate->slot];
    bool is_new = !seat_has_role(seat);
    enum standing standing = is_new ? STANDING_OLDER : candidate_standing(candidate, testimony);
    if (standing == STANDING_SUSPECT) {
        member_distrust(store, candidate->slot);
        return;
    }
    /* The examination has waited, and meanwhile a person or another member may have come first. */
    if (!is_due(candidate))
        return;
    if (member_join(candidate, is_new ? role_for(candidate) : seat->role,
                    standing == STANDING_OLDER) == 0 ||
        candidate_is_in(candidate))
        return;
    candidate->complaint = COMPLAINT_FAILING;
    candidate_back_off(candidate);
}

static void shed_role(struct store *store, unsigned role)
{
    store->roster.roles &= ~viola_bit(role);
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (seat_has_role(&store->roster.seats[slot]) && store->roster.seats[slot].role == role)
            strip_role(store, slot);
}

static uint64_t flawless_roles(const struct store *store)
{
    uint64_t roles = 0;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if ((store->roster.seats[slot].flags & SEAT_WHOLE) &&
            !(store->flawed_slots & viola_bit(slot)))
            roles |= seat_role_bit(&store->roster.seats[slot]);
    return roles;
}

/* The first role that the config has given up and the data can do without. */
static unsigned role_to_shed(const struct store *store)
{
    struct viola_node *node = store->node;
    uint64_t roles = store->roster.roles, whole = flawless_roles(store);
    bool may_shed = store_is_redundant(store) && (store->schema.flags & VIOLA_ELASTIC) &&
                    !(store->schema.flags & VIOLA_FILLS_ROLES) && surplus_roles(store) > 0;

    for (uint64_t rest = may_shed ? roles & ~named_roles(store, 0) : 0; rest; rest &= rest - 1) {
        uint64_t others = ~viola_bit(lowest_role(rest));

        if ((whole & others) && node->layer->suffices(node, roles & others, whole & others))
            return lowest_role(rest);
    }
    return NO_ROLE;
}

static bool is_forgotten(const struct store *store, size_t slot)
{
    const struct seat *seat = &store->roster.seats[slot];

    return seat->id && !seat_has_role(seat) && !member_is_named(store, slot);
}

static bool is_rebuilding(const struct store *store, size_t slot)
{
    return (store->roster.seats[slot].flags & (SEAT_IN | SEAT_WHOLE)) == SEAT_IN;
}

static int tidy_slot(struct store *store, size_t slot)
{
    struct seat *seat = &store->roster.seats[slot];

    if (is_rebuilding(store, slot))
        return stale_promote(store, slot);
    if (seat->flags & SEAT_WHOLE)
        members_prune_role(store, slot);
    if (!is_forgotten(store, slot))
        return 0;

    int err = roster_sync(store);
    if (!err && store_is_redundant(store))
        err = stale_set_all(store, slot, false);
    if (err)
        return err;
    if (store->members[slot].candidate)
        candidate_seat(store->members[slot].candidate, NO_SLOT);
    *seat = (struct seat){.tenure = seat->tenure};
    roster_changed(store);
    return 0;
}

static int review(struct store *store, struct testimony *testimony)
{
    int err = stale_note_intents(store);

    members_remember_again(store);
    /* Members that come back go before spares, and children in `on` come first anyway. */
    for (int has_role = 1; has_role >= 0; has_role--)
        for_each_candidate (each, store)
            if (!err && !store->node->is_closing && is_due(each) &&
                has_role ==
                    (each->slot == NO_SLOT || seat_has_role(&store->roster.seats[each->slot])))
                consider(each, testimony);
    for (unsigned role; (role = role_to_shed(store)) != NO_ROLE;)
        shed_role(store, role);
    for (size_t slot = 0; !err && slot < store->member_count; slot++)
        err = tidy_slot(store, slot);
    return err ? err : roster_sync(store);
}

static int run_review(struct viola_node *node, struct viola_job *job)
{
    struct store *store = node->store;
    struct testimony *testimony = must_calloc(1, sizeof(*testimony));
    int err = 0;

    mutex_lock(&store->reviewing);
    while (!err && store->needs_review && !node->is_closing) {
        uint64_t changes = store->roster_changes;

        store->needs_review = false;
        err = review(store, testimony);
        if (changes != store->roster_changes)
            members_announce(store);
    }
    mutex_unlock(&store->reviewing);
    free(testimony);
    if (node->needs_update)
        graph_ask_for_retry(node->graph);
    return store->is_broken ? 0 : err;
}

static bool has_work(const struct store *store)
{
    for_each_candidate (each, store)
        if (is_due(each) || (each->is_guest && candidate_is_in(each)))
            return true;
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (is_forgotten(store, slot) || is_rebuilding(store, slot) ||
            store->members[slot].has_unnoted_intents)
            return true;
    return role_to_shed(store) != NO_ROLE || store->node->needs_update || store->note_is_outdated;
}

void members_review_soon(struct store *store)
{
    struct viola_node *node = store->node;

    if (!store->is_settled || store->is_broken || store->is_read_only || node->is_closing ||
        !node->spec->has_changing_members || !has_work(store))
        return;
    store->needs_review = true;
    node_start_own_job(node, "members", run_review);
}

void viola_set_flawed(struct viola_node *node, uint64_t slots)
{
    struct store *store = store_of(node);
    bool has_healed = store->flawed_slots & ~slots;

    store->flawed_slots = slots;
    if (has_healed)
        members_review_soon(store);
}

bool store_awaits_members(const struct viola_node *node)
{
    for_each_candidate (each, node->store)
        if (!each->is_guest && (each->complaint || is_due(each)))
            return !node->store->is_read_only;
    return node->store->note_is_outdated;
}

int store_accept(struct viola_node *node, const char *name)
{
    struct store *store = node->store;
    struct candidate *chosen = NULL;

    for_each_candidate (each, store)
        chosen = strcmp(candidate_name(each), name) == 0 ? each : chosen;
    if (!chosen || !node->spec->has_changing_members || store->is_read_only)
        return viola_fail(node, ENOENT, "'%.64s' is not a member that it can take in", name);
    if (chosen->complaint == COMPLAINT_APART)
        return viola_fail(node, EBUSY,
                          "it serves the other side's data; to keep that of '%s', stop "
                          "the daemon, start it, and accept then",
                          name);
    for_each_candidate (each, store) {
        if (each->complaint != COMPLAINT_APART || !candidate_is_in(chosen))
            continue;
        store->roster.seats[each->slot].last_roster = store->roster_floor;
        store->roster.seats[each->slot].last_root = LACKS_EVERYTHING;
    }
    if (chosen->slot != NO_SLOT)
        store->roster.seats[chosen->slot].flags &= (uint8_t) ~(SEAT_BARRED | SEAT_RETIRED);
    chosen->retry_at = chosen->patience = 0;
    roster_changed(store);

    int err = roster_sync(store);
    members_announce(store);
    members_review_soon(store);
    return err ? viola_fail(node, -err, "cannot write its metadata: %s", strerror(-err)) : 0;
}

int member_release(struct store *store, size_t slot)
{
    struct seat *seat = &store->roster.seats[slot];
    int err = checkpoint(store);

    if (err || !(seat->flags & SEAT_RETIRED))
        return err ? err : -ECANCELED;
    /* It may have been taken back, written and retired again meanwhile. */
    if (store->root.members[slot].used_blocks || store->allocator.claimed_blocks[slot])
        return -EBUSY;
    seat->flags |= SEAT_BARRED;
    shed_role(store, seat->role);
    return roster_sync(store);
}
