/*
 * members.h: which children are members, what each has missed, and I/O on them.
 *
 * A candidate is a child that is a member or may become one. A member has a slot in the member
 * table. It is "in" while it takes every write, and "whole" if it is in and has no stale region.
 * An outgoing member has left `on` but still has its section, and serves until it is replaced.
 */
#pragma once

#include "graph/core/node.h"
#include "store/format.h"

#define NO_SLOT SIZE_MAX

/* Why a child is not in. From PROBLEM_BLANK on, the child itself works. */
enum problem {
    PROBLEM_NONE,
    PROBLEM_CLOSED,
    PROBLEM_HUNG,
    PROBLEM_FAILING,
    PROBLEM_BLANK,
    PROBLEM_FOREIGN, /* it has another store's label */
    PROBLEM_FORMER,  /* it has this store's label, but its slot has been freed */
    PROBLEM_CLONE,
    PROBLEM_SMALL,
    PROBLEM_DIVERGED, /* it and the others have each taken writes that the other side lacks */
};

struct candidate {
    struct store *store;
    struct viola_child *edge;
    size_t slot; /* or NO_SLOT */
    enum problem problem;
    bool is_spare, is_outgoing;
    const char *lost_label; /* interned text on how its label was wiped or reused; or NULL */
    bool is_wiped;          /* its signature is gone, and no other program's has replaced it */
    bool bypasses_guard;    /* the store's own I/O reaches it, whether or not it is in */
    bool has_failed_write;  /* while it bypassed the guard */
    uint64_t retry_at, retry_delay, admitted_at;
    uint64_t least_size;         /* that the role needs which it was last considered for */
    struct viola_child own_edge; /* for a candidate that is not a child of the node */
};

struct candidates {
    struct candidate *all;
    size_t count, outgoing_room;
    struct candidate metadata; /* the `metadata` node, if there is one */
    struct candidate nobody;   /* stands in for any member that is out: its requests fail */
};

#define for_each_candidate(each, store)                                                            \
    for (struct candidate * (each) = (store)->candidates.all;                                      \
         (each) < (store)->candidates.all + (store)->candidates.count; (each)++)

struct member {
    struct viola_child *edge; /* NULL if the member is absent */
    struct candidate *candidate;
    bool is_holder;           /* it has labels, roots, journal and pages */
    bool has_unnoted_intents; /* it went out, and the intents are yet to be marked stale for it */
    uint64_t awaited_until;   /* no spare takes its role before then */
    struct range_locks writes;
};

struct membership {
    uint64_t changes, changes_saved; /* of the member table */
    uint64_t generation_floor;       /* the table's next generation is above this */
    bool defers_saving;              /* until it is certain that the node will open */
    struct mutex saving;
    struct reserve block; /* the table that is being written */
    bool is_config_final; /* the `apply` that opened the store can no longer be undone */
    bool needs_job;
    struct mutex job_lock;
    struct mutex marking;          /* guards the bitmaps of stale regions */
    uint64_t flawed_slots;         /* see viola_set_flawed() */
    unsigned formatted_redundancy; /* the VIOLA_REDUNDANCY key at `init` */
    unsigned former_redundancy;    /* before a change that is not saved yet, or zero */
    struct candidate *joiner;      /* it is coming in, and gets all metadata that is written */
    unsigned joiner_role;
    struct range_locks copy_locks;
    struct error problem; /* for `status` */
};

struct host_record {
    bool is_outdated; /* state-dir has an older member table, and cannot be changed */
    uint64_t retry_at;
    uint64_t deadline; /* writes wait for state-dir until then, and fail afterwards */
};

/* What tells a member from an old copy of it. See flush_count.c and recent.c. */
struct freshness {
    struct mutex lock;
    bool is_checked;           /* false with a single member, which then pays nothing for this */
    uint64_t begun, completed; /* counted flushes */
    bool has_uncounted_writes, has_read_count;
    uint64_t count_allowed_at;    /* a flush before then may leave its count to the background */
    uint64_t count_deadline;      /* when the background fiber counts such a flush, or FOREVER */
    struct recent_writes *recent; /* samples by slot, for members without labels; or NULL */
    bool saves_at_flush;          /* otherwise only an orderly close saves the samples */
};

static inline const char *candidate_name(const struct candidate *candidate)
{
    return candidate->edge->node->name;
}

/* examine.c */
void candidates_create(struct store *store);
void candidate_set_slot(struct candidate *candidate, size_t slot);
bool candidate_is_in(const struct candidate *candidate);

/* assemble.c: reads and checks the labels and roots, and puts each child in its slot. Writes
 * nothing. Fails with VIOLA_BLANK if the children hold no complete store, and with -ESTALE or
 * VIOLA_CORRUPT if what they hold is not for this node. */
int members_assemble(struct store *store);

/* enrol.c: for `init`. Gives each blank child a slot, but no role yet. */
int members_enrol(struct store *store);

/* child_identity.c: records in the root the size, identity and samples of each member. */
int members_describe(struct store *store);

/* Whether members_describe() would record another size, identity or attachment. */
bool members_have_changed(const struct store *store);

/* Records fresh samples of each member without a label. */
int members_resample(struct store *store);

/* member_table.c: call this after each change to the table. */
void member_table_changed(struct store *store);

/* Makes every change so far durable. */
int member_table_sync(struct store *store);

/* A bit for each role that has a member with all these flags, outside the ignored slots. */
uint64_t roles_with(const struct store *store, unsigned flags, uint64_t ignored_slots);

/* Whether the data can do with these roles by viola_redundancy(). False if the layer has none. */
bool redundancy_allows(const struct store *store, uint64_t whole);
bool roles_suffice(const struct store *store, uint64_t whole);
bool members_suffice_without(const struct store *store, size_t slot);
void member_take_out(struct store *store, size_t slot);

/* membership_job.c: starts the job that takes members in and lets them go, if there is work. */
void membership_job_start(struct store *store);

/* Durably takes the role from a retired member that holds no data any more. */
int member_release(struct store *store, size_t slot);

/* host_record.c: what state-dir has for a node's name, or zeroes. May wait. */
struct known_store {
    const char *uuid;             /* interned */
    uint64_t generation, flushes; /* of the member table; counted as completed */
} host_record_read(const char *name);
int host_record_update(struct store *store, struct error *error);

/* guard.c: the store's own I/O on a child. Returns VIOLA_GONE for a member that is out. */
int store_submit(struct viola_child *edge, const struct viola_request *request);

/* Takes a member out. False if the rest would not suffice, which breaks the store. */
bool member_drop(struct store *store, size_t slot, enum problem problem, const char *cause);

/* report.c */
const char *member_name(const struct store *store, size_t slot);

/* copies.c */
struct copy {
    struct viola_child *edge;
    uint64_t offset;
    bool is_everywhere; /* every holder has the same bytes at this offset */
};

/* Gives the place's copy with this index, or returns false past the last. */
bool copy_at(const struct store *store, const struct place *place, size_t index, struct copy *copy);

/* Whether there is a joiner, and it must get a copy at this address. */
bool joiner_needs(const struct store *store, uint64_t address);
int copy_read(struct copy copy, void *data, size_t length);
int copy_write(struct copy copy, const void *data, size_t length);
int copies_write(struct store *store, const struct place *place, const void *data, size_t length);

/* Zeroes every copy, so that a thin child allocates the space now. */
int copies_provision(struct store *store, const struct place *place, size_t length);

/* Calls `work` with the slot of each holder that is in, so that they all seek at the same time. */
int holders_in_parallel(struct store *store, int (*work)(void *context, size_t slot),
                        void *context);

enum flush_target {
    FLUSH_DATA = 1 << 0,
    FLUSH_METADATA = 1 << 1,
    FLUSH_ALL = FLUSH_DATA | FLUSH_METADATA,
};
int members_flush(struct store *store, enum flush_target target);

/* Whether all writes become durable in the order in which they end, with no flush between them. */
bool members_order_writes(const struct store *store);

/* flush_count.c: flushes the members' data, and records that an earlier copy is out of date. */
int members_flush_writes(struct store *store);

/* For a new session: gives every member the count, so that a copy made from now on has one. */
void flush_count_begin(struct store *store);

/* Fails, with a reason, if a member is absent and the others lack a flush that this host has seen
 * complete. Does not wait. */
int flush_count_check(struct store *store, uint64_t completed);

/* Has the background fiber count a flush soon, if any write needs that. */
void flush_count_later(struct store *store);

/* recent.c: after recovery, loads the samples and takes out the members that differ from them. */
int recent_open(struct store *store);
int recent_save(struct store *store);
void recent_forget_last_write(struct store *store, size_t slot);

/* Durably withdraws the samples in a range that is about to be written. Needs `recent`. */
int recent_withdraw(struct store *store, struct span span);

/* With the tail of a dead process: takes out the members that lack their last write. */
int recent_check_last_writes(struct store *store);

/* stale.c: marks the range as stale for each member that is out. */
int stale_note_missed(struct store *store, struct span span);

/* Marks what the intents cover as stale for each member that has just gone out. */
int stale_note_intents(struct store *store);
