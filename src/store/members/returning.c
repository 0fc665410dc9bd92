/* returning.c: whether a child is a member that was out, and has all that it had then. */
#include "base/text.h"
#include "store/members/member.h"

static bool has_no_identity(const struct candidate *candidate)
{
    struct member_root found;

    child_identity_of(candidate->edge->node, &found);
    return !found.arrangement;
}

/* A slot that `init` has just given the child goes before that of the member that it replaces. */
static size_t slot_by_name(const struct candidate *candidate)
{
    const struct store *store = candidate->store;
    size_t found = NO_SLOT;

    for (size_t slot = 0; slot < store->member_count; slot++) {
        const struct seat *seat = &store->roster.seats[slot];

        if (seat->id && seat->name == hash_text(0, candidate_name(candidate)) &&
            !store->members[slot].candidate && !store->root.members[slot].arrangement &&
            (found == NO_SLOT || !seat_has_role(seat)))
            found = slot;
    }
    return found;
}

static bool has_same_fixed_samples(struct candidate *candidate)
{
    struct store *store = candidate->store;
    const struct member_root *known = &store->root.members[candidate->slot];
    uint32_t samples[SAMPLE_COUNT] = {0};
    size_t alike = 0, unlike = 0;

    candidate->is_visited = true;
    int err = child_identity_sample(store, candidate->slot, known->size, samples);
    candidate->is_visited = false;
    for (size_t i = 0; i < SAMPLE_COUNT; i++) {
        alike += samples[i] && samples[i] == known->samples[i];
        unlike += samples[i] != known->samples[i];
    }
    return !err && (!unlike || alike > unlike);
}

static bool has_members_contents(struct candidate *candidate)
{
    const struct seat *seat = &candidate->store->roster.seats[candidate->slot];
    bool is_accepted = seat->last_root == LACKS_EVERYTHING && !(seat->flags & SEAT_BARRED);
    enum resemblance resemblance = recent_compare(candidate);

    return is_accepted || resemblance >= RESEMBLANCE_PARTIAL ||
           (resemblance != RESEMBLANCE_DIFFERS && has_same_fixed_samples(candidate));
}

/* An NBD server other than Viola does not name its disk, so the node's name and its contents must
 * do. */
void candidate_recognise(struct candidate *candidate, struct testimony *testimony)
{
    candidate_examine(candidate, testimony);
    if (candidate->complaint != COMPLAINT_BLANK || !store_is_external(candidate->store) ||
        !has_no_identity(candidate))
        return;
    candidate_seat(candidate, slot_by_name(candidate));
    if (candidate->slot != NO_SLOT && has_members_contents(candidate))
        candidate->complaint = COMPLAINT_NONE;
    else
        candidate_seat(candidate, NO_SLOT);
}

static enum standing standing_without_label(struct candidate *candidate)
{
    switch (recent_compare(candidate)) {
    case RESEMBLANCE_DIFFERS:
        return STANDING_SUSPECT;
    case RESEMBLANCE_FULL:
        return STANDING_MEMBER;
    default:
        return STANDING_OLDER;
    }
}

enum standing candidate_standing(struct candidate *candidate, const struct testimony *testimony)
{
    const struct store *store = candidate->store;
    const struct seat *seat = &store->roster.seats[candidate->slot];
    struct flush_count count;

    if (seat->last_root == LACKS_EVERYTHING)
        return STANDING_OLDER;
    if (store_is_external(store))
        return standing_without_label(candidate);

    uint64_t begun = flush_count_read(candidate, &count) ? count.begun : 0;
    return testimony->root_generation + 1 < seat->last_root ||
                   begun < store->roster.last_flushes[candidate->slot]
               ? STANDING_OLDER
               : STANDING_MEMBER;
}
