/*
 * store.h: an open store, which keeps a layer's tables and members safe across crashes.
 *
 * A transaction goes into the tail in run-dir and into the cached pages in one step. A sync copies
 * the tail to the journal on disk. A checkpoint writes the changed pages to free places and then a
 * root, which frees the journal before it. format.h defines these terms.
 *
 * In all of src/store, a function that returns an int may wait, unless its comment says otherwise.
 */
#pragma once

#include "store/alloc/allocator.h"
#include "store/alloc/defragment.h"
#include "store/alloc/loans.h"
#include "store/btree/btree.h"
#include "store/hooks.h"
#include "store/journal/journal.h"
#include "store/label/label.h"
#include "store/members/members.h"
#include "store/unverified/unverified.h"

#define STAGING_BYTES (128 * KIB)

struct store {
    struct viola_node *node;
    struct viola_schema schema;
    bool is_read_only, is_recovering, is_running;
    bool takes_wiped;          /* the operator has said that a signature was erased by accident */
    bool is_formatting;        /* no member may be dropped meanwhile */
    bool is_broken;            /* nothing more is written */
    struct reserve staging;    /* buffers for the store's own I/O */
    struct wait_queue changed; /* woken when a checkpoint, page write, record or intent ends */
    struct fiber *background;
    struct wait_queue work_arrived; /* wakes `background` */
    uint64_t repairs;
    struct log_limit damage_log;

    /* label/ */
    struct label label; /* common to all holders, so ignore its slot and member id */
    struct config_copy config_copy;

    /* members/ */
    struct member_table member_table; /* in memory; it may be ahead of the disks */
    struct member members[MOST_SLOTS];
    size_t member_count;  /* one past the highest slot that a child has had */
    uint64_t member_unit; /* the layer uses a multiple of this of each member; or zero */
    struct candidates candidates;
    struct membership membership;
    struct host_record host_record;
    struct freshness freshness;

    /* btree/ */
    struct root root, saved; /* the current root, and the last durable one */
    struct pages pages;
    struct places places;
    struct checkpoint checkpoint;

    /* journal/ */
    struct journal journal;
    struct tail tail;
    struct records records;
    struct intents intents;
    struct doubts doubts;

    struct allocator allocator;
    struct loans loans;
    struct defragment defragment;
    struct unverified_review unverified_review;
};

/* Whether the store lies on a `metadata` node. Its members then have no labels. */
static inline bool store_is_external(const struct store *store)
{
    return store->node->spec->metadata_index;
}

static inline bool store_takes_loans(const struct store *store)
{
    return (store->schema.flags & VIOLA_LENDS) && !store_is_external(store);
}

/* Whether the layer may be able to do without a member. */
static inline bool store_is_redundant(const struct store *store)
{
    return store->node->layer->suffices;
}

static inline bool member_is_in(const struct store *store, size_t slot)
{
    return slot != NO_SLOT && (store->member_table.slots[slot].flags & SLOT_IN);
}

static inline bool member_has_role(const struct store *store, size_t slot)
{
    return slot < METADATA_SLOT && slot_has_role(&store->member_table.slots[slot]);
}

static inline bool member_holds_metadata(const struct store *store, size_t slot)
{
    return member_is_in(store, slot) && store->members[slot].is_holder;
}

static inline bool member_takes_allocations(const struct store *store, size_t slot)
{
    return member_is_in(store, slot) && !(store->member_table.slots[slot].flags & SLOT_RETIRED);
}

/* Sets `node->store` to a store that has read nothing yet. */
int store_create(struct viola_node *node);
void store_destroy(struct store *store);

/* Adds to the root the tables of the layer's schema that it lacks. */
void store_add_tables(struct store *store);

void background_start(struct store *store);
void background_stop(struct store *store);
