/* member.h: how the files that deal with members work together. Most of these may wait. */
#pragma once

#include "store/label.h"

#define for_each_candidate(each, store)                                                            \
    for (struct candidate * (each) = (store)->candidates;                                          \
         (each) < (store)->candidates + (store)->candidate_count; (each)++)

static inline const char *candidate_name(const struct candidate *candidate)
{
    return candidate->edge->node->name;
}

static inline bool candidate_is_in(const struct candidate *candidate)
{
    return member_is_in(candidate->store, candidate->slot);
}

/* roster.c */

/* The child's newest, or zeroes. `is_intact` tells whether both fronts have it. */
int roster_read(struct store *store, struct viola_child *edge, struct roster *roster,
                bool *is_intact);

/* Makes every change so far durable. */
int roster_sync(struct store *store);

/* These do not wait. The first follows each change of `roster`. */
void roster_changed(struct store *store);

/* The roles that have a member with all these flags. */
uint64_t roster_roles_with(const struct roster *roster, unsigned flags);
bool roster_suffices_without(const struct store *store, size_t slot);
void roster_take_out(struct store *store, size_t slot);

/* Whether the member with `own` roster went on without those of `roster`, and they without it. */
bool roster_has_run_apart(const struct roster *roster, const struct roster *own, size_t slot);

/* memory.c. What state-dir has for a name: the UUID, interned, or NULL; and the roster's
 * generation. */
const char *remembered_uuid(const char *name, uint64_t *generation);
int members_remember(struct store *store, struct error *error);
void roster_remember(struct store *store, const struct roster *roster);

/* For a store that the note knows: whether others have gone on without the members that are in. */
bool roster_is_outrun(const struct store *store);

/* guard.c */

/* The store's own I/O on a child. It gives VIOLA_GONE where a member is out. */
int store_submit(struct viola_child *edge, const struct viola_request *request);

/* Does not wait. False if the rest would not suffice, which breaks the store. */
bool member_drop(struct store *store, size_t slot, enum complaint complaint, const char *cause);

/* It is left alone for longer each time. */
void candidate_back_off(struct candidate *candidate);

/* examine.c */

/* What a child says of itself. */
struct testimony {
    struct label label;
    struct roster roster;
    uint64_t root_generation;
    bool has_label, has_intact_roster;
    int err; /* of reading */
    struct error reason;
};

/* These two do not wait. */
void candidates_create(struct store *store);
void candidate_seat(struct candidate *candidate, size_t slot);

struct candidate *candidate_invite(struct store *store, const struct seat *seat);
void candidate_hear_label(struct candidate *candidate, struct testimony *testimony);
void candidate_hear_history(struct candidate *candidate, struct testimony *testimony);

/* Sets its slot, or else its complaint. */
void candidate_place(struct candidate *candidate, const struct testimony *testimony);

/* All three, for one that is not in. */
void candidate_examine(struct candidate *candidate, struct testimony *testimony);

/* Whether the config still has the slot's member as a child, as far as can be told. */
bool member_is_named(const struct store *store, size_t slot);

/* trouble.c. These do not wait. */
void candidate_explain(const struct candidate *candidate, struct error *text);
void member_explain(const struct store *store, size_t slot, struct error *text);
const char *member_name(const struct store *store, size_t slot);

/* Tells the status, the graph and the layer that members have changed. */
void members_announce(struct store *store);

/* enrol.c: for `init`. Gives each child that is blank a slot, and no role yet. */
int members_enrol(struct store *store);
bool candidate_is_large_enough(const struct candidate *candidate);

/* join.c: brings the store on a child up to date, and takes it in. */
int member_join(struct candidate *candidate, unsigned role, bool lacks_everything);

/* review.c. Does not wait: starts the job that takes members in and lets them go. */
void members_review_soon(struct store *store);

/* Does not wait. The other members of a whole one's role become spares, unless it is leaving. */
void members_prune_role(struct store *store, size_t slot);

/* stale.c */
int stale_set_all(struct store *store, size_t slot, bool is_stale);

/* Makes the member whole if no region of it is stale. */
int stale_promote(struct store *store, size_t slot);
