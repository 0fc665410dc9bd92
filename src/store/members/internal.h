/* internal.h: what only the files of this folder share. */
#pragma once

#include "base/text.h"
#include "store/store.h"

/* The candidate's entry in the member table, or NULL. */
static inline struct slot *candidate_entry(const struct candidate *candidate)
{
    size_t slot = candidate->slot;

    return slot == NO_SLOT ? NULL : &candidate->store->member_table.slots[slot];
}

/* The candidate's name, as the member table stores it. */
static inline uint64_t candidate_hash(const struct candidate *candidate)
{
    return hash_text(0, candidate_name(candidate));
}

static inline bool member_is_rebuilding(const struct store *store, size_t slot)
{
    return (store->member_table.slots[slot].flags & (SLOT_IN | SLOT_WHOLE)) == SLOT_IN;
}

static inline unsigned member_table_redundancy(const struct store *store)
{
    unsigned stored = store->member_table.redundancy;

    return stored ? stored - 1 : store->membership.formatted_redundancy;
}

/* How long the store waits for a disk that is late, or for state-dir. */
static inline uint64_t store_timeout(const struct store *store)
{
    return store->schema.timeout ? store->schema.timeout : 30 * VIOLA_SECOND;
}

/* examine.c: what has been read from a child. */
struct probe {
    struct label label;
    struct member_table table;
    uint64_t root_generation;
    bool has_label, has_intact_table;
    int err; /* of reading */
    struct error reason;
};

/* Makes a candidate of the unused node that has the entry's name. NULL if there is none. */
struct candidate *candidate_add_outgoing(struct store *store, const struct slot *entry);

/* Reads from a candidate whether or not it is in. A failure drops no member. */
int candidate_read(struct candidate *candidate, uint64_t offset, void *data, size_t length);

/* candidate_examine() takes the three steps after it, which set the slot or else the problem. */
void candidate_examine(struct candidate *candidate, struct probe *probe);
void candidate_read_label(struct candidate *candidate, struct probe *probe);
void candidate_read_generations(struct candidate *candidate, struct probe *probe);
void candidate_place(struct candidate *candidate, const struct probe *probe);

/* Whether the config still has the slot's member as a child, as far as can be told. */
bool member_is_named(const struct store *store, size_t slot);

/* child_identity.c */
int member_describe(struct store *store, size_t slot);

/* Fails, with a reason, unless the slot's child is the one that the durable root describes. */
int child_identity_check(struct store *store, size_t slot);

/* Counts the samples of `known` that the slot's child has, and those that it lacks. */
int child_compare_samples(struct store *store, size_t slot, const struct member_root *known,
                          size_t *alike, size_t *unlike);

/* returning.c: as candidate_examine(), and also for a child with neither label nor identity. */
void candidate_recognise(struct candidate *candidate, struct probe *probe);

/* What a member that was out still holds. May wait. */
enum contents {
    CONTENTS_CURRENT, /* it lacks only its stale regions */
    CONTENTS_OLD,     /* it may lack anything */
    CONTENTS_SUSPECT, /* it may hold another program's data */
} candidate_contents(struct candidate *candidate, const struct probe *probe);

/* join.c: brings the store on a child up to date, and takes the child in. In the same step it
 * retires the members of the role `replaced`, unless that is NO_ROLE. */
int member_join(struct candidate *candidate, unsigned role, unsigned replaced,
                bool lacks_everything);

/* join_copy.c */
int joiner_copy_metadata(struct store *store);

/* member_table.c: the child's newest table, or zeroes. It is intact if both areas have it. */
int member_table_read(struct store *store, struct viola_child *edge, struct member_table *table,
                      bool *is_intact);

/* Takes out a member whose contents are not what was written to it. Without a label they may be
 * another program's, so only `violactl accept` then lets the member be overwritten. */
void member_distrust(struct store *store, size_t slot);

/* Whether the member whose table is `own` and the members of `table` each ran without the other. */
bool member_has_diverged(const struct member_table *table, const struct member_table *own,
                         size_t slot);

/* host_record.c. All three may wait. */
void host_record_save(struct store *store, const struct member_table *table);

/* Saves again, at most once a second, if state-dir has refused a change of members. */
void host_record_retry(struct store *store);

/* Whether state-dir shows that other members have run without those that are in now. */
bool host_record_is_newer(const struct store *store);

/* flush_count.c: false if the child has no valid count. May wait. */
bool flush_count_read(struct candidate *candidate, struct flush_count *count);
int flush_count_install(struct store *store, struct viola_child *edge);

/* recent.c: how well a child matches the samples of its slot's recent writes. May wait. */
enum match {
    MATCH_NONE,    /* it lacks a block that the member is sure to have */
    MATCH_UNKNOWN, /* there is nothing to go by */
    MATCH_PARTIAL, /* it lacks only blocks that the member may have lost */
    MATCH_FULL,
} recent_compare(struct candidate *candidate);
void recent_forget(struct store *store, size_t slot);

/* Call these before each write, zero or trim, and after each write or zero that succeeds. */
void recent_begin_write(struct store *store, size_t slot, struct span span);
void recent_end_write(struct store *store, size_t slot, const struct viola_request *request);

/* guard.c: postpones the next attempt to take the candidate in, twice as long each time. */
void candidate_back_off(struct candidate *candidate);

/* report.c: says why the slot's member is not whole. */
void member_explain(const struct store *store, size_t slot, struct error *text);

/* Tells the status, the graph and the layer that members have changed. */
void members_announce(struct store *store);

/* membership_job.c: unless this whole member is outgoing, the others of its role become spares. */
void members_prune_role(struct store *store, size_t slot);

/* The roles whose members have all left the config. */
uint64_t orphaned_roles(const struct store *store);

/* stale.c */
int stale_set_all(struct store *store, size_t slot, bool is_stale);

/* Whether any of the range is marked for the member, or the marks cannot be read. May wait. */
bool stale_touches(struct store *store, size_t slot, struct span bytes);

/* Makes the member whole if no region of it is stale. */
int stale_promote(struct store *store, size_t slot);
