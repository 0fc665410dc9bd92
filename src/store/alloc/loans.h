/*
 * loans.h: the ranges that a layer has lent to its store, for pages.
 *
 * The store's other pages are called fixed: the spare pages and those of the groups, which lie on
 * every holder. A recalled place is one that is to be given up. It is leaving once
 * viola_return_loans() has begun on it, and is then dropped instead of reused.
 */
#pragma once

#include <viola/loan.h>

#include "store/btree/btree.h"

struct loan {
    uint64_t serial;
    struct loan_row row;
    uint64_t lsn;          /* the loan is durable once the journal is up to here */
    bool is_just_recalled; /* and not yet in the root that was loaded */
};

struct loans {
    struct loan *all; /* by serial */
    size_t count, recalled_count;
    uint64_t being_recalled; /* the places of a loan whose recall is not committed yet */
    struct mutex lending;

    struct span *leaving; /* ranges of the members' own offsets, in order */
    size_t leaving_count;
    uint64_t fixed_leave_from; /* fixed pages from this offset on are leaving; zero for none */
};

/* loans.c: reads the loans of the saved root, before the journal is replayed. */
int loans_load(struct store *store);

/* A row of TABLE_SPACE has changed. `value` is NULL if the row is gone. Does not wait. */
void loans_note(struct store *store, uint64_t key, const void *value);

/* The first loan with this serial or a higher one, or NULL. Valid until the caller waits. */
const struct loan *loan_from(const struct store *store, uint64_t serial);

/* A loan's places come in runs of PLACES_PER_RUN that lie end to end. Gives a run's first. */
struct place loan_place(const struct store *store, const struct loan_row *row, uint64_t index);

/* How many of the loan's places may have been used. */
uint64_t loan_places_used(const struct store *store, const struct loan *loan);

/* The places of durable loans that have never been used. */
uint64_t loans_unused_places(const struct store *store);

/* Makes some of those places ready, or returns 1 if none is left. Needs the lock `committing`. */
int loans_provision(struct store *store);
bool loans_use_role(const struct store *store, unsigned role);

/* recall.c: recalls the fixed pages from this number on. Does not wait. */
int recall_fixed_pages(struct store *store, uint64_t first);
bool fixed_pages_are_recalled(const struct store *store);

/* Recalls the fixed pages if they have a single copy on a last member. Does not wait. */
void recall_single_copies(struct store *store);

bool place_is_leaving(const struct store *store, const struct place *place);
