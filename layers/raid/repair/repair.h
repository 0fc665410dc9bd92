/* repair.h: finding out which members have the right bytes, and rewriting the others. */
#pragma once

#include "../stripe/stripe.h"

/* vote.c. A trial loads a band without some members, and compares every member with the result. The
 * masks have a bit for each slot, and describe the last trial. */
struct vote {
    struct band *band;
    char *scratch[MOST_CELLS];
    uint64_t agreeing, differing; /* with the band's contents */
    uint64_t unreadable;          /* or listed as lost */
    uint64_t disputed, unverified;
    uint64_t agreeing_cells, cells_left;
};

/* Takes the band's buffer. */
void vote_begin(struct vote *vote, struct band *band);

/* Runs a trial without the members in `slots`. Fails as band_load() does. */
int vote_try_without(struct vote *vote, uint64_t slots);

/* Whether more members agree than it takes to load the band, and outweigh the rest. */
bool vote_is_confirmed(const struct vote *vote);

/* Whether there are enough voters to confirm a trial even if one of them differs. */
bool vote_has_spare_voters(const struct vote *vote);

/* Call this after a trial with all members. Returns whether the band now has the right contents. */
bool vote_decide(struct vote *vote);

/* repair.c */

/* Writes the band's contents of a cell to each member that differs. A block that cannot be written
 * is listed as lost. */
int band_restore(struct band *band, uint64_t cell, char *scratch, bool has_intent);

/* Lists the parity as lost. Returns `failure` instead if missing data depends on that parity. */
int band_give_up_parity(const struct band *band, int failure);

/* What the operator has decided about the disputes in a range of the array. */
struct choice {
    uint64_t distrusted; /* one slot's bit; zero ends only disputes with one side left */
    uint64_t start, end;
    uint64_t unsolvable; /* counts the blocks that need the distrusted member */
};

enum purpose {
    REPAIR_DAMAGE,
    REPAIR_AND_REPORT,
    REPAIR_SOURCES, /* for a rebuild, so stale members are left alone */
};

struct repair {
    enum purpose purpose;
    bool has_intent;       /* the caller holds an intent on the span */
    bool is_after_failure; /* a write has failed, and may have been torn */
    struct choice *choice; /* or NULL */
};

/* Makes all copies and parity of a span agree, or lists them as disputed. The caller holds the
 * span's lock exclusively. */
int repair_span(const struct span *span, const struct repair *repair);

/* These take the lock, and then repair the span if it is in use. The span may be in doubt. */
int visit_span(const struct span *span, enum purpose purpose);
int visit_span_with(const struct span *span, const struct repair *repair);

/* Takes the lock, and repairs the members from which a rebuild is about to read a band. */
int repair_sources(const struct band *band);
