/*
 * store.h: an open store, and what the files of this folder share.
 *
 * Tables are B+trees of shadow pages. A transaction goes into the tail in run-dir and into the
 * cached pages in one step. A sync copies the tail to the journal. A checkpoint writes the changed
 * pages to free places and then a root, after which the journal before it is not needed.
 *
 * Unless a comment says otherwise, a function that returns an int may wait.
 */
#pragma once

#include "graph/core/store_hooks.h"
#include "runtime/host.h"
#include "store/alloc/allocator.h"
#include "store/format.h"

#define STAGING_BYTES (128 * KIB)

#define NO_SLOT SIZE_MAX

/* Why a child is not in. */
enum complaint {
    COMPLAINT_NONE,
    COMPLAINT_CLOSED,
    COMPLAINT_HUNG,
    COMPLAINT_FAILING,
    COMPLAINT_BLANK,
    COMPLAINT_FOREIGN,
    COMPLAINT_FORMER,
    COMPLAINT_CLONE,
    COMPLAINT_SMALL,
    COMPLAINT_APART,
};

/* A child that is a member, or may become one. */
struct candidate {
    struct store *store;
    struct viola_child *edge;
    size_t slot;
    enum complaint complaint;
    bool is_spare;        /* by the config */
    bool is_guest;        /* the config no longer makes it a child, but still has its section */
    const char *disowned; /* why its label no longer makes it a member, interned; or NULL */
    bool is_wiped;        /* and no other program has taken it */
    bool is_visited, has_failed_visit; /* the store may use it though it is not in */
    uint64_t retry_at, patience, admitted_at;
    struct viola_child own_edge; /* for a guest, and for a member that is not there */
};

struct member {
    struct viola_child *edge; /* NULL if the member is not there */
    struct candidate *candidate;
    bool is_holder;           /* of labels, roots, journal and pages */
    bool has_unnoted_intents; /* it went out, and may have lost what they cover */
    uint64_t awaited_until;   /* no spare takes its role before then */
    struct range_locks writes;
};

struct journal {
    uint64_t head;    /* entries end here */
    uint64_t sealed;  /* the batch from `durable` to here is being written, or has failed */
    uint64_t durable; /* all three are LSNs */
    uint64_t first_block, durable_block, sealed_block; /* endless, like LSNs */
    bool needs_barrier, sealed_needs_barrier, is_syncing;
    uint64_t flushes_begun, flushes_ended;
    struct wait_queue synced;
};

struct tail {
    struct shared_file file;
    struct tail_header *header;
    uint8_t *ring;
    struct reserve charge;
};

#define MOST_INTENTS 256
#define MOST_DOUBTS 1024

struct intent {
    struct span span; /* empty if the slot is free */
    uint64_t lsn;     /* durable from here on */
    uint64_t uses, last_use;
    unsigned users;
    bool is_changing;
    bool is_kept; /* it stands in for doubt that is not in the table */
};

struct intents {
    struct intent slots[MOST_INTENTS];
    size_t end, recent; /* no slot from `end` on is in use */
    uint64_t width, last_miss, miss_cost;
    uint16_t free_flights[FLIGHT_SLOTS];
    size_t flights_in_use;
    struct mutex retiring;
};

/* What viola_review_unverified() was last given, and the members that are still to be reviewed. */
struct unverified_review {
    uint64_t size, unit, slots;
    int (*decide)(struct viola_node *node, size_t slot, uint64_t piece);
};

struct store {
    struct viola_node *node;
    struct viola_schema schema;
    uint64_t member_unit; /* as the layer gives it, or zero */
    struct label label;   /* but for the slot and the member's id */
    struct member members[MOST_SLOTS];
    size_t member_count; /* one past the highest slot that a child has had */
    bool is_read_only, is_recovering, is_running;
    bool takes_wiped;   /* a person has said that a member's signature was erased by accident */
    bool is_formatting; /* then no member may be dropped */
    bool is_broken;     /* nothing more is written */
    struct reserve staging;
    struct wait_queue changed;

    struct candidate *candidates, metadata, nobody;
    size_t candidate_count, guest_room;
    struct roster roster; /* as of now */
    uint64_t roster_changes, roster_changes_saved;
    uint64_t roster_floor; /* the next generation is above this */
    bool withholds_roster; /* until it is certain that the node will open */
    bool is_settled;       /* the config that it was opened with stands */
    bool needs_review;
    uint64_t flawed_slots;
    struct mutex saving_roster, marking, reviewing;
    struct reserve roster_block;
    struct candidate *joiner; /* gets all metadata that is written */
    struct range_locks copy_locks;
    struct error trouble;

    /* state-dir has an older roster, and cannot be changed. Writes wait until the deadline. */
    bool note_is_outdated;
    uint64_t note_retry_at, note_deadline;

    /* Against older copies of members: see flush_count.c, and recent.c for those without labels. */
    struct mutex counting;
    bool compares_members; /* false with a single member, which then pays nothing for this */
    uint64_t flushes_begun, flushes_completed;
    bool has_uncounted_writes, has_read_flush_count;
    uint64_t count_allowed_at; /* a flush before then may be left for the background checkpoint to
                                  count */
    uint64_t count_deadline;   /* when the background checkpoint counts such a flush, or zero */
    struct recent_writes *recent; /* by slot, or NULL */
    bool saves_samples_at_flush;  /* otherwise only an orderly close saves them */

    struct root root;  /* as of now */
    struct root saved; /* the last that is durable */
    struct mutex committing;
    struct journal journal;
    struct tail tail;

    /* Pages. Those stamped from `epoch_stamp` on are in no root, and change in place. */
    uint64_t epoch_stamp;
    struct list dirty, frozen;
    size_t unwritten_pages, touched_pages;
    struct place_stack ready, retired, cooling;
    struct pointer free_list; /* the part that is not in `ready` */
    uint64_t free_list_count;

    /* The checkpoint in progress. One that fails is taken up again. */
    struct mutex checkpointing;
    bool is_frozen;
    struct root next;
    uint64_t next_first_block;

    struct list records;
    uint64_t payload_head, recorded_writes;
    struct intents intents;
    struct span doubts[MOST_DOUBTS];
    size_t doubt_count;         /* no slot from here on is in use */
    uint64_t abandoned_intents; /* counts calls of viola_intent_abandon() */
    struct allocator allocator;
    struct unverified_review unverified_review;

    /* The fiber that does the housekeeping. */
    struct fiber *background;
    struct wait_queue chores;
    json_t *unsaved_graph;
    uint64_t graph_hash;
    bool needs_repair;
    unsigned repair_table;
    uint64_t repair_key[VIOLA_MAX_KEY_WORDS];

    uint64_t checkpoints, repairs, page_reads;
    struct log_limit damage_log;
};

static inline bool store_is_external(const struct store *store)
{
    return store->node->spec->metadata_index;
}

static inline bool store_is_redundant(const struct store *store)
{
    return store->node->layer->suffices;
}

static inline bool seat_has_role(const struct seat *seat)
{
    return seat->id && seat->role != NO_ROLE;
}

static inline uint64_t seat_role_bit(const struct seat *seat)
{
    return seat_has_role(seat) ? viola_bit(seat->role) : 0;
}

static inline bool member_is_in(const struct store *store, size_t slot)
{
    return slot != NO_SLOT && (store->roster.seats[slot].flags & SEAT_IN);
}

static inline bool member_holds_metadata(const struct store *store, size_t slot)
{
    return member_is_in(store, slot) && store->members[slot].is_holder;
}

static inline bool member_takes_allocations(const struct store *store, size_t slot)
{
    return member_is_in(store, slot) && !(store->roster.seats[slot].flags & SEAT_RETIRED);
}

/* For a retired member that holds nothing any more: it loses its role, durably. */
int member_release(struct store *store, size_t slot);

/* seal.c */
uint32_t checksum_of(const void *data, size_t length);
void seal_block(void *block, size_t length, uint64_t magic, struct uuid owner);

/* `owner` may be NULL. */
bool is_sealed(const void *block, size_t length, uint64_t magic, const struct uuid *owner);
bool uuids_are_equal(struct uuid a, struct uuid b);

/* Interned. */
const char *uuid_text(struct uuid uuid);

/* layout.c */

/* Chooses the geometry of a new store, for the root's tables and members. */
void layout_choose(struct store *store);

/* Fails, with a reason, if a holder is too small. Does not wait. */
int layout_check(struct store *store);

/* What a member of this size leaves to the layer. */
uint64_t layout_usable(const struct store *store, uint64_t size);
uint64_t layout_least_member(const struct store *store);

/* How much of the slot's child the store is to use. A redundant one leaves slack at the end. */
uint64_t layout_member_size(const struct store *store, size_t slot);

/* Shows the layer what the members' sizes leave it. */
void layout_set_windows(struct store *store);
uint64_t layout_page_capacity(const struct store *store);

/* Also tells how many pages follow each other from there. */
struct place layout_page_place(const struct store *store, uint64_t index, uint64_t *run);
struct place layout_journal_place(const struct store *store, uint64_t index);
uint64_t layout_payload_offset(const struct store *store);

static inline uint64_t address_of(unsigned slot, uint64_t offset)
{
    return (uint64_t)(slot + 1) << 56 | offset / BLOCK_BYTES;
}

static inline uint64_t address_offset(uint64_t address)
{
    return (address & ((UINT64_C(1) << 56) - 1)) * BLOCK_BYTES;
}

/* copies.c */
struct copy {
    struct viola_child *edge;
    uint64_t offset;
    bool is_everywhere; /* every holder has the same there */
};

/* The copy with this index, or false past the last. */
bool copy_at(const struct store *store, const struct place *place, size_t index, struct copy *copy);
int copy_read(struct copy copy, void *data, size_t length);
int copy_write(struct copy copy, const void *data, size_t length);
int copies_write(struct store *store, const struct place *place, const void *data, size_t length);

/* Zeroes every copy, so that a thin child has given the space. */
int copies_provision(struct store *store, const struct place *place, size_t length);

enum flush_target {
    FLUSH_DATA = 1 << 0,
    FLUSH_METADATA = 1 << 1,
    FLUSH_ALL = FLUSH_DATA | FLUSH_METADATA,
};
int members_flush(struct store *store, enum flush_target target);

/* root.c */
extern const struct table_root own_tables[TABLE_COUNT]; /* the shapes of the engine's */

/* The child's newest root that is valid replaces `newest`, if it is newer. Gives its generation, or
 * zero. Fails if a newer one may be unreadable. `newest` may be NULL. */
int root_read(struct store *store, struct viola_child *edge, struct root *newest,
              uint64_t *generation);

/* Gives one child `saved` as its only root. */
int root_install(struct store *store, struct viola_child *edge);

/* Writes `saved` wherever it is missing. */
int root_repair(struct store *store);

/* Once `saved` is durable, and before any page is written: removes the roots and rosters that a
 * crash has torn. */
int fronts_wipe_torn(struct store *store);

/* Durably, as the next generation. */
int root_save(struct store *store, struct root *root);

/* places.c: the free places for pages. The committer's lock is held. */
uint64_t places_available(const struct store *store);

/* Makes sure that `count` can be taken. */
int places_prepare(struct store *store, size_t count);
struct place places_take(struct store *store);
void places_create(struct store *store);
void places_push(struct place_stack *stack, struct place place);

/* The pages that the free list takes at a checkpoint. */
size_t places_list_pages(const struct store *store);

/* Does not wait. Puts every free place into frozen pages that `next` points to. */
void places_freeze(struct store *store);
void places_thaw(struct store *store);
void places_release(struct store *store);

/* tail.c */

/* Maps the tail that an earlier process left, and tells whether it belongs to `saved`. */
int tail_find(struct store *store, bool *is_valid);

/* Starts the session of `saved`, in the tail that was found or in a new one. */
int tail_begin(struct store *store);

/* The tail also belongs to the root that is about to be written. */
void tail_expect_session(struct store *store, uint64_t session);
void tail_close(struct store *store, bool removes);
void tail_append(struct store *store, const struct entry_header *entry);
void tail_copy(const struct store *store, uint64_t lsn, void *data, size_t length);

/* journal.c */
bool journal_has_room(const struct store *store, size_t size);
bool journal_needs_checkpoint(const struct store *store);
bool journal_needs_sync(const struct store *store);

/* The block that the next entry will start in. */
uint64_t journal_head_block(const struct store *store);
int journal_sync(struct store *store, uint64_t lsn);

/* recovery.c: from `saved` and the journal to a store that takes transactions. */
int store_recover(struct store *store);

/* checkpoint.c */
bool checkpoint_is_due(const struct store *store);
bool checkpoint_is_overdue(const struct store *store);

/* Returns once everything committed before the call is in a durable root. */
int checkpoint(struct store *store);

/* The same, but a member that misses it is then further behind than any crash leaves one. */
int checkpoint_leap(struct store *store);

/* For one who waits for room: a checkpoint, unless another has just ended. */
int checkpoint_for_room(struct store *store);

/* background checkpoint.c. The first has the labels record the graph soon. */
void store_follow_graph(struct viola_node *node);
void background_start(struct store *store);
void background_stop(struct store *store);

/* intent.c */
int intents_recover(struct store *store, bool has_tail);

/* Drops those that have not been used since then. */
int intents_retire(struct store *store, uint64_t idle_since);

/* doubt.c */
int doubts_load(struct store *store);
int doubt_add(struct store *store, struct span span);
void doubt_add_unsaved(struct store *store, struct span span);

/* stale.c. Notes that the members which are out lack a range, or what the intents cover. */
int stale_note_missed(struct store *store, struct span span);
int stale_note_intents(struct store *store);

/* record.c */

/* Lowers the marks in `next` to what the records that have not ended still need. */
void records_hold_back(struct store *store);
bool records_are_half_full(const struct store *store);
struct copy record_payload(const struct store *store, const struct recorded_write *write);

/* config copy.c: the copy of the graph. */
json_t *config_copy_graph(const struct viola_node *node);
int config_copy_save(struct store *store, json_t *graph);

/* As in "level = 5, chunk = 64K": the keys that a holder was formatted with. May wait. */
struct error config_copy_layout_keys(struct store *store, struct viola_child *edge);
