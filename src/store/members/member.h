/* member.h: how the files that deal with members work together. Most of these may wait. */
#pragma once

#include "store/label/label.h"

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

/* A seat's `last_root` if the member's data counts for nothing. */
#define LACKS_EVERYTHING UINT64_MAX

/* How long the store waits for a disk that is late, or for state-dir. */
static inline uint64_t store_patience(const struct store *store)
{
    return store->schema.timeout ? store->schema.timeout : 30 * VIOLA_SECOND;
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

/* Takes out a member whose contents are not what was written to it. Without a label they may be
 * another program's, so only a person then lets it be overwritten. */
void member_distrust(struct store *store, size_t slot);

/* Whether the member with `own` roster went on without those of `roster`, and they without it. */
bool roster_has_run_apart(const struct roster *roster, const struct roster *own, size_t slot);

/* memory.c. What state-dir has for a name: the UUID, interned, or NULL; and the roster's
 * generation. */
const char *remembered_uuid(const char *name, uint64_t *generation);
uint64_t remembered_flushes(const char *name);
int members_remember(struct store *store, struct error *error);
void roster_remember(struct store *store, const struct roster *roster);

/* Tries again, at most once a second, if state-dir has refused a change of members. */
void members_remember_again(struct store *store);

/* For a store that the note knows: whether others have gone on without the members that are in. */
bool roster_is_outrun(const struct store *store);

/* flush_count.c, for stores that compare members with labels. */

/* False if the child does not tell. */
bool flush_count_read(struct candidate *candidate, struct flush_count *count);

/* For a new session: gives every member the count, so that a copy made from now on has one. */
void flush_count_begin(struct store *store);

/* Fails, with a reason, if a member is absent and those that are here have not begun a flush that
 * this host has seen complete. Does not wait. */
int flush_count_check(struct store *store, uint64_t completed);
int flush_count_install(struct store *store, struct viola_child *edge);
int flush_and_count(struct store *store, int (*flush)(struct store *store));

/* These two do not wait. The first has the background checkpoint count a flush soon, if any write
 * needs that. The second tells whether a client's flush may leave it to the background checkpoint.
 */
void flush_count_later(struct store *store);
bool flush_count_can_wait(const struct store *store);

/* recent.c */
enum resemblance {
    RESEMBLANCE_DIFFERS, /* it lacks a block that the member is sure to have */
    RESEMBLANCE_UNKNOWN, /* there is nothing to go by */
    RESEMBLANCE_PARTIAL, /* it lacks only some that the member may have lost */
    RESEMBLANCE_FULL,
};

/* After recovery: loads the samples, and takes out the members that differ from them. */
int recent_open(struct store *store);
enum resemblance recent_compare(struct candidate *candidate);
int recent_save(struct store *store);
void recent_forget(struct store *store, size_t slot);

/* Before an intent lets the range change. It needs `store->recent`. */
int recent_withdraw(struct store *store, struct span span);

/* These three do not wait. The second is for a write or a zero that has succeeded. */
void recent_begin_write(struct store *store, size_t slot, struct span span);
void recent_end_write(struct store *store, size_t slot, const struct viola_request *request);
void recent_forget_last_write(struct store *store, size_t slot);

/* With the tail of a dead process: takes out the members that lack their last write. */
int recent_check_last_writes(struct store *store);

/* flush.c: flushes the members' data, and records that a copy from before is out of date. */
int members_flush_writes(struct store *store);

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

/* returning.c */

/* As candidate_examine(), and also recognises a child that has neither a label nor an identity. */
void candidate_recognise(struct candidate *candidate, struct testimony *testimony);

enum standing {
    STANDING_MEMBER,  /* it lacks only its stale regions */
    STANDING_OLDER,   /* it may lack anything */
    STANDING_SUSPECT, /* and it may hold another program's data */
};

/* For a child that has been recognised as a member that is out. */
enum standing candidate_standing(struct candidate *candidate, const struct testimony *testimony);

/* review.c. Does not wait: starts the job that takes members in and lets them go. */
void members_review_soon(struct store *store);

/* Does not wait. The other members of a whole one's role become spares, unless it is leaving. */
void members_prune_role(struct store *store, size_t slot);

/* stale.c */
int stale_set_all(struct store *store, size_t slot, bool is_stale);

/* Whether any of the range is marked for the member, or the marks cannot be read. */
bool stale_touches(struct store *store, size_t slot, struct span bytes);

/* Makes the member whole if no region of it is stale. */
int stale_promote(struct store *store, size_t slot);
