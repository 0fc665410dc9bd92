/* enrol.c: `init` on a store that has children which are not members yet. */
#include <stdlib.h>

#include "base/units.h"
#include "store/members/internal.h"

static int check_fit(struct candidate *candidate, const struct probe *probe)
{
    struct store *store = candidate->store;
    /* An `init` that was cut short has left a label, and nothing else. */
    bool has_begun = candidate->problem == PROBLEM_FORMER && !probe->table.generation;

    if (candidate->edge->node->size < layout_least_member(store))
        return viola_fail(
            store->node, ENOSPC, "'%s' is too small: it has %s (%ju bytes), and needs %ju",
            candidate_name(candidate), format_size(candidate->edge->node->size).text,
            (uintmax_t)candidate->edge->node->size, (uintmax_t)layout_least_member(store));
    candidate->bypasses_guard = true;
    int err = viola_check_blank(store->node, candidate->edge, has_begun);
    candidate->bypasses_guard = false;
    return err;
}

static int label_child(struct candidate *candidate, size_t slot, uint64_t id)
{
    struct store *store = candidate->store;
    int err = holder_clear(store, candidate->edge);

    if (!err)
        err = label_install(store, candidate->edge, slot, id);
    return err ? err : store_submit(candidate->edge, &(struct viola_request){.op = VIOLA_FLUSH});
}

static int enrol(struct candidate *candidate)
{
    struct store *store = candidate->store;
    struct slot entry = {viola_random() | 1, candidate_hash(candidate), .role = NO_ROLE};
    size_t slot = 0;

    while (slot < METADATA_SLOT && store->member_table.slots[slot].id)
        slot++;
    if (slot == METADATA_SLOT)
        return viola_fail(store->node, ENOSPC, "it has the limit of %d members", VIOLA_MAX_MEMBERS);

    candidate->bypasses_guard = true;
    candidate->has_failed_write = false;
    candidate_set_slot(candidate, slot);
    store->root.members[slot] = (struct member_root){0};
    int err = store_is_external(store) ? member_describe(store, slot)
                                       : label_child(candidate, slot, entry.id);
    candidate->bypasses_guard = false;
    if (!err)
        err = candidate->has_failed_write ? -EIO : checkpoint(store);
    if (err) {
        candidate_set_slot(candidate, NO_SLOT);
        return viola_fail(store->node, EIO, "cannot label '%s'", candidate_name(candidate));
    }
    entry.tenure = store->member_table.slots[slot].tenure;
    store->member_table.slots[slot] = entry;
    candidate->problem = PROBLEM_NONE;
    candidate->retry_at = 0;
    member_table_changed(store);
    viola_log(store->node, "'%s' is a member now", candidate_name(candidate));
    return member_table_sync(store);
}

static bool needs_slot(const struct candidate *candidate)
{
    return !candidate->is_outgoing && candidate->slot == NO_SLOT &&
           candidate->problem >= PROBLEM_BLANK;
}

/* Every child is checked before any is written. */
int members_enrol(struct store *store)
{
    struct probe *probe = must_calloc(1, sizeof(*probe));
    int err = 0;

    mutex_lock(&store->membership.job_lock);
    for_each_candidate (each, store) {
        if (!err && !candidate_is_in(each))
            candidate_recognise(each, probe);
        if (!err && needs_slot(each))
            err = check_fit(each, probe);
    }
    for_each_candidate (each, store)
        err = !err && needs_slot(each) ? enrol(each) : err;
    mutex_unlock(&store->membership.job_lock);
    free(probe);
    return err;
}
