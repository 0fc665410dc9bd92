/* returning.c: whether a child is a member that was out, and still has the data that it had. */
#include "store/members/internal.h"

/* Prefers the slot that `init` has just given the child to that of the member which it replaces. */
static size_t slot_by_name(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    size_t found = NO_SLOT;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        const struct slot *entry = &store->member_table.slots[slot];

        if (entry->id && entry->name == candidate_hash(candidate) &&
            !store->members[slot].candidate && !store->root.members[slot].identity &&
            (found == NO_SLOT || !slot_has_role(entry)))
            found = slot;
    }
    return found;
}

static bool has_same_fixed_samples(struct candidate *candidate)
{
    struct store *store = candidate->store;
    const struct member_root *known = &store->root.members[candidate->slot];
    size_t alike, unlike;

    candidate->bypasses_guard = true;
    int err = child_compare_samples(store, candidate->slot, known, &alike, &unlike);
    candidate->bypasses_guard = false;
    return !err && (!unlike || alike > unlike);
}

static bool has_members_contents(struct candidate *candidate)
{
    const struct slot *entry = &candidate->store->member_table.slots[candidate->slot];
    bool is_accepted = entry->last_root == LACKS_EVERYTHING && !(entry->flags & SLOT_BARRED);
    enum match match = recent_compare(candidate);

    return is_accepted || match >= MATCH_PARTIAL ||
           (match != MATCH_NONE && has_same_fixed_samples(candidate));
}

/* Most NBD servers do not identify their disk, so the node's name and contents have to do. */
void candidate_recognise(struct candidate *candidate, struct probe *probe)
{
    candidate_examine(candidate, probe);
    if (candidate->problem != PROBLEM_BLANK || !store_is_external(candidate->store) ||
        viola_child_identity(candidate->edge))
        return;
    candidate_set_slot(candidate, slot_by_name(candidate));
    if (candidate->slot != NO_SLOT && has_members_contents(candidate))
        candidate->problem = PROBLEM_NONE;
    else
        candidate_set_slot(candidate, NO_SLOT);
}

static enum contents contents_without_label(struct candidate *candidate)
{
    switch (recent_compare(candidate)) {
    case MATCH_NONE:
        return CONTENTS_SUSPECT;
    case MATCH_FULL:
        return CONTENTS_CURRENT;
    default:
        return CONTENTS_OLD;
    }
}

enum contents candidate_contents(struct candidate *candidate, const struct probe *probe)
{
    const struct store *store = candidate->store;
    const struct slot *entry = &store->member_table.slots[candidate->slot];
    struct flush_count count;

    if (entry->last_root == LACKS_EVERYTHING)
        return CONTENTS_OLD;
    if (store_is_external(store))
        return contents_without_label(candidate);

    uint64_t begun = flush_count_read(candidate, &count) ? count.begun : 0;
    return probe->root_generation + 1 < entry->last_root ||
                   begun < store->member_table.last_flushes[candidate->slot]
               ? CONTENTS_OLD
               : CONTENTS_CURRENT;
}
