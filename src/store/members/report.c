/* report.c: what the operator and the graph are told of the members. */
#include <stdio.h>

#include "graph/fault/file_health.h"
#include "graph/fault/loss.h"
#include "store/journal/transaction.h"
#include "store/members/internal.h"

/* A child that cannot be recognised now is presumed to be the member that had its name. */
static const struct candidate *presumed_candidate(const struct store *store, size_t slot)
{
    for_each_candidate (each, store)
        if (!store->members[slot].candidate && each->slot == NO_SLOT &&
            candidate_hash(each) == store->member_table.slots[slot].name)
            return each;
    return store->members[slot].candidate;
}

const char *member_name(const struct store *store, size_t slot)
{
    const struct candidate *candidate = presumed_candidate(store, slot);
    char name[16];

    snprintf(name, sizeof(name), "slot %u", (unsigned)slot % 1000);
    return candidate ? candidate_name(candidate) : text_intern(name);
}

static void candidate_explain(const struct candidate *candidate, struct error *text)
{
    static const char *const causes[] = {
        [PROBLEM_NONE] = "has missed writes",
        [PROBLEM_HUNG] = "hangs",
        [PROBLEM_FAILING] = "has failed",
        [PROBLEM_BLANK] = "is not a member; 'violactl init' makes it one if it is blank",
        [PROBLEM_FOREIGN] = "belongs to another node",
        [PROBLEM_FORMER] = "is no longer a member",
        [PROBLEM_CLONE] = "is a clone of another member",
    };
    const struct store *store = candidate->store;
    const char *name = candidate_name(candidate), *owner = store->node->name;
    const struct slot *entry = candidate_entry(candidate);
    const char *cause = file_problem_beneath(candidate->edge->node);

    if (candidate->problem == PROBLEM_CLOSED && !cause)
        error_format(text, "%s: %s", name, candidate->edge->node->reason.text);
    else if (cause && !candidate_is_in(candidate))
        error_format(text, "'%s' is out, and %s", name, cause);
    else if (candidate->lost_label)
        error_format(text, "%s, so it is no longer a member", candidate->lost_label);
    else if (candidate->problem == PROBLEM_BLANK && !store->is_running)
        error_format(text, "'%s' is not a member; put the right disk back in its place", name);
    else if (candidate->problem == PROBLEM_DIVERGED)
        error_format(text, "'%s' has diverged: it has writes that the others lack", name);
    else if (entry && (entry->flags & SLOT_BARRED) && entry->last_root == LACKS_EVERYTHING)
        error_format(text,
                     "'%s' lacks what was last written to it, so it is an older copy or has been "
                     "changed; name the right disk, or 'violactl accept %s %s' overwrites it",
                     name, owner, name);
    else if (entry && (entry->flags & SLOT_BARRED))
        error_format(text, "'%s' was taken out by hand; 'violactl accept %s %s' takes it in", name,
                     owner, name);
    else if (candidate_is_in(candidate))
        error_format(text, "'%s' is being rebuilt", name);
    else if (candidate->problem == PROBLEM_SMALL)
        error_format(text, "'%s' is too small: it has %ju bytes, and needs %ju", name,
                     (uintmax_t)candidate->edge->node->size,
                     (uintmax_t)max_u64(candidate->least_size, layout_least_member(store)));
    else
        error_format(text, "'%s' %s", name, causes[candidate->problem]);
}

void member_explain(const struct store *store, size_t slot, struct error *text)
{
    const struct candidate *candidate = presumed_candidate(store, slot);

    if (candidate)
        candidate_explain(candidate, text);
    else
        error_format(text, "the member in slot %zu is not among its children", slot);
}

static const char *slot_state(const struct slot *entry)
{
    if (entry->flags & SLOT_WHOLE)
        return entry->flags & SLOT_RETIRED ? "leaving" : "ok";
    if (entry->flags & SLOT_IN)
        return "rebuilding";
    return slot_has_role(entry) || (entry->flags & SLOT_BARRED) ? "out" : "spare";
}

static bool has_problem(const struct candidate *candidate)
{
    const struct slot *entry = candidate_entry(candidate);

    return !candidate->is_outgoing &&
           (candidate->problem || (entry && slot_has_role(entry) && !(entry->flags & SLOT_WHOLE)));
}

/* A member that the config has dropped without `evacuate` and without a replacement, or NO_SLOT. A
 * layer that fills roles neither moves its data nor gives up its role unasked. */
static size_t unreplaced_slot(const struct store *store)
{
    if (!(store->schema.flags & VIOLA_FILLS_ROLES) || store_is_rebuilding(store->node) ||
        store_awaits_members(store->node))
        return NO_SLOT;
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (member_has_role(store, slot) && !member_is_named(store, slot) &&
            !(store->member_table.slots[slot].flags & SLOT_RETIRED) &&
            (orphaned_roles(store) & slot_role_bit(&store->member_table.slots[slot])))
            return slot;
    return NO_SLOT;
}

bool store_has_unreplaced_member(const struct viola_node *node)
{
    return unreplaced_slot(node->store) != NO_SLOT;
}

/* Whether some roles lack a member, and all of those are being emptied. */
static bool lacks_only_retired(const struct store *store)
{
    uint64_t lacking = store->member_table.roles & ~roles_with(store, SLOT_IN, 0);

    return lacking && !(lacking & ~roles_with(store, SLOT_RETIRED, 0));
}

/* The members that `on` no longer names have no candidate with a problem. */
static void describe_departed(const struct store *store, struct error *text)
{
    uint64_t lacking = store->member_table.roles & ~roles_with(store, SLOT_IN, 0);
    size_t slot = unreplaced_slot(store);

    if (slot != NO_SLOT && member_is_in(store, slot))
        error_format(text, "'%s' is no longer in its 'on', but has not been evacuated",
                     member_name(store, slot));
    else if (lacks_only_retired(store))
        error_format(text, "a member has been taken out of the config, and its data is being "
                           "restored on the others");
    else if (store->membership.joiner && store_is_redundant(store))
        error_format(text, "'%s' is being taken in", candidate_name(store->membership.joiner));
    else if (lacking)
        error_format(text,
                     "a member has been taken out of the config, and no other has replaced it");
}

static void describe_problems(struct store *store)
{
    struct error *text = &store->membership.problem, one;

    *text->text = '\0';
    for_each_candidate (each, store) {
        if (has_problem(each)) {
            candidate_explain(each, &one);
            error_format(text, "%s%s%s", text->text, *text->text ? "; " : "", one.text);
        }
    }
    if (!*text->text)
        describe_departed(store, text);
    if (store->host_record.is_outdated)
        error_format(text, "%s%sit takes no writes until state-dir can record who its members are",
                     text->text, *text->text ? "; " : "");
}

void members_announce(struct store *store)
{
    struct viola_node *node = store->node;

    describe_problems(store);
    if (node_is_open(node) && node->layer->members_changed)
        node->layer->members_changed(node);
    graph_health_changed(node->graph);
    if (*store->membership.problem.text)
        graph_ask_for_retry(node->graph);
}

const char *store_problem(const struct viola_node *node)
{
    describe_problems(node->store);
    return *node->store->membership.problem.text ? node->store->membership.problem.text : NULL;
}

static bool can_lose_any(const struct store *store)
{
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (member_is_in(store, slot) && !members_suffice_without(store, slot))
            return false;
    return true;
}

static const char *name_of_whole_member(const struct store *store)
{
    size_t slot = 0;

    while (slot + 1 < METADATA_SLOT && !(store->member_table.slots[slot].flags & SLOT_WHOLE))
        slot++;
    return member_name(store, slot);
}

/* The section that has the member's path, beneath layers such as a checksum. */
static const char *name_of_disk(const struct candidate *candidate)
{
    const struct viola_node *node = candidate->edge->node;

    while (node->child_count == 1 && !node->spec->config->is_link)
        node = node->children[0].node;
    return node->name;
}

static void advise_on_candidate(const struct candidate *candidate, struct error *fix)
{
    const char *name = candidate_name(candidate), *owner = candidate->store->node->name;
    const char *disk = name_of_disk(candidate);

    if (candidate->problem == PROBLEM_BLANK && !candidate->lost_label)
        error_format(fix, "violactl init");
    else if (candidate->problem == PROBLEM_FORMER || candidate->lost_label)
        error_format(fix,
                     "give '%s' the path of a blank disk, then run: violactl init; or, only if its "
                     "data is no longer needed: violactl init --force %s",
                     disk, name);
    else if (candidate->problem == PROBLEM_DIVERGED)
        error_format(fix,
                     "save what you need from '%s'; then, to overwrite it: violactl accept %s %s",
                     name, owner, name_of_whole_member(candidate->store));
    else if (candidate->problem == PROBLEM_CLOSED || candidate->slot == NO_SLOT)
        error_format(fix,
                     "bring '%s' back; or give it the path of a new disk, then run: violactl init",
                     disk);
    else
        error_format(fix,
                     "if '%s' is sound: violactl accept %s %s; or give '%s' the path of a new "
                     "disk, then run: violactl init",
                     disk, owner, name, disk);
}

static void offer_evacuation(const struct store *store, size_t slot, struct error *fix)
{
    uint64_t staying = store->member_table.roles & ~roles_with(store, SLOT_RETIRED, 0);

    if (!(store->schema.flags & VIOLA_FILLS_ROLES) || slot == NO_SLOT ||
        !member_has_role(store, slot) ||
        viola_count_bits(staying) <= viola_redundancy(store->node) + 1)
        return;

    const char *name = member_name(store, slot), *quote = strchr(name, ' ') ? "'" : "";
    error_format(fix, "%s; or, to do without it: violactl evacuate %s %s%s%s", fix->text,
                 store->node->name, quote, name, quote);
}

/* A child that cannot be recognised has no slot, but the member that had its name has. */
static size_t presumed_slot(const struct candidate *candidate)
{
    for (size_t slot = 0; slot < candidate->store->member_count; slot++)
        if (presumed_candidate(candidate->store, slot) == candidate)
            return slot;
    return NO_SLOT;
}

void store_advise(const struct viola_node *node, struct error *risk, struct error *fix)
{
    const struct store *store = node->store;
    size_t unreplaced = unreplaced_slot(store);

    if (unreplaced != NO_SLOT && !store_is_degraded(node))
        error_format(risk, "that member still holds data, and is needed");
    else
        error_format(risk, can_lose_any(store)
                               ? "it has less redundancy, but can still lose any one member"
                               : "the loss of one more member can lose its data");
    if (store_is_rebuilding(node) || lacks_only_retired(store))
        error_format(fix, "violactl wait %s", node->name);
    else
        error_format(fix, "%sadd a new disk to its 'on', then run: violactl init",
                     unreplaced != NO_SLOT ? "put the member back, then run: violactl apply; or "
                                           : "");
    offer_evacuation(store, unreplaced, fix);
    for_each_candidate (each, store) {
        if (has_problem(each) && !candidate_is_in(each) && !lacks_only_retired(store)) {
            advise_on_candidate(each, fix);
            offer_evacuation(store, presumed_slot(each), fix);
            break;
        }
    }
    if (store->host_record.is_outdated)
        error_format(fix, "make state-dir writable");
}

bool store_is_rebuilding(const struct viola_node *node)
{
    for (size_t slot = 0; slot < METADATA_SLOT; slot++)
        if (member_is_rebuilding(node->store, slot))
            return true;
    return node->store->membership.joiner && store_is_redundant(node->store);
}

uint64_t store_whole_roles(const struct viola_node *node)
{
    return roles_with(node->store, SLOT_WHOLE, 0);
}

bool store_is_degraded(const struct viola_node *node)
{
    return store_whole_roles(node) != node->store->member_table.roles ||
           node->store->host_record.is_outdated;
}

bool store_relies_on(const struct viola_child *edge)
{
    return !edge->guard || candidate_is_in(edge->guard);
}

void store_write_off_members(struct viola_node *node)
{
    const struct store *store = node->store;

    if (store->membership.changes_saved != store->membership.changes)
        return;
    for_each_candidate (each, store)
        if (each->edge->guard)
            node_write_off(each->edge->node, !candidate_is_in(each));
}

struct viola_child *store_outgoing_member(const struct viola_node *node, size_t index)
{
    for_each_candidate (each, node->store)
        if (each->is_outgoing && index-- == 0)
            return each->edge;
    return NULL;
}

static json_t *describe_candidate(const struct candidate *candidate)
{
    const struct slot *entry = candidate_entry(candidate);
    bool is_leaving = candidate->is_outgoing && candidate_is_in(candidate);
    struct error reason;

    candidate_explain(candidate, &reason);
    return json_pack("{s:s, s:s, s:o*, s:o*}", "name", candidate_name(candidate), "state",
                     is_leaving                     ? "leaving"
                     : entry && !candidate->problem ? slot_state(entry)
                                                    : "out",
                     "role", entry && slot_has_role(entry) ? json_integer(entry->role) : NULL,
                     "reason", has_problem(candidate) ? json_text(reason.text) : NULL);
}

json_t *store_describe_members(const struct viola_node *node)
{
    json_t *members = node->spec->has_changing_members ? json_array() : NULL;

    for_each_candidate (each, node->store)
        if (members && (!each->is_outgoing || candidate_is_in(each)))
            json_array_append_new(members, describe_candidate(each));
    return members;
}
