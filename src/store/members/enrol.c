/* enrol.c: `init` on a store that has children which are not members yet. */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/units.h"
#include "graph/core/graph.h"
#include "store/members/member.h"

bool candidate_is_large_enough(const struct candidate *candidate)
{
    const struct store *store = candidate->store;

    return candidate->edge->node->size >= layout_least_member(store);
}

static int check_fit(struct candidate *candidate, const struct testimony *testimony)
{
    struct store *store = candidate->store;
    /* An `init` that was cut short has left a label, and nothing else. */
    bool has_begun = candidate->complaint == COMPLAINT_FORMER && !testimony->roster.generation;

    if (!candidate_is_large_enough(candidate))
        return viola_fail(
            store->node, ENOSPC, "'%s' is too small: it has %s (%ju bytes), and needs %ju",
            candidate_name(candidate), format_size(candidate->edge->node->size).text,
            (uintmax_t)candidate->edge->node->size, (uintmax_t)layout_least_member(store));
    candidate->is_visited = true;
    int err = viola_check_blank(store->node, candidate->edge, has_begun);
    candidate->is_visited = false;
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
    struct seat seat = {viola_random() | 1, hash_text(0, candidate_name(candidate)),
                        .role = NO_ROLE};
    size_t slot = 0;

    while (slot < METADATA_SLOT && store->roster.seats[slot].id)
        slot++;
    if (slot == METADATA_SLOT)
        return viola_fail(store->node, ENOSPC, "it has the limit of %d members", VIOLA_MAX_MEMBERS);

    candidate->is_visited = true;
    candidate->has_failed_visit = false;
    candidate_seat(candidate, slot);
    store->root.members[slot] = (struct member_root){0};
    int err = store_is_external(store) ? member_describe(store, slot)
                                       : label_child(candidate, slot, seat.id);
    candidate->is_visited = false;
    if (!err)
        err = candidate->has_failed_visit ? -EIO : checkpoint(store);
    if (err) {
        candidate_seat(candidate, NO_SLOT);
        return viola_fail(store->node, EIO, "cannot label '%s'", candidate_name(candidate));
    }
    seat.tenure = store->roster.seats[slot].tenure;
    store->roster.seats[slot] = seat;
    candidate->complaint = COMPLAINT_NONE;
    candidate->retry_at = 0;
    roster_changed(store);
    viola_log(store->node, "'%s' is a member now", candidate_name(candidate));
    return roster_sync(store);
}

static bool is_outsider(const struct candidate *candidate)
{
    return !candidate->is_guest && candidate->slot == NO_SLOT &&
           candidate->complaint >= COMPLAINT_BLANK;
}

/* All are judged before any is written. */
int members_enrol(struct store *store)
{
    struct testimony *testimony = must_calloc(1, sizeof(*testimony));
    int err = 0;

    mutex_lock(&store->reviewing);
    for_each_candidate (each, store) {
        if (!err && !candidate_is_in(each))
            candidate_recognise(each, testimony);
        if (!err && is_outsider(each))
            err = check_fit(each, testimony);
    }
    for_each_candidate (each, store)
        err = !err && is_outsider(each) ? enrol(each) : err;
    mutex_unlock(&store->reviewing);
    free(testimony);
    return err;
}
