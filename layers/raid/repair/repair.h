/* repair.h: finding out which members have the right bytes, and rewriting the others. */
#pragma once

#include "../stripe/stripe.h"

/* vote.c. The masks are of slots, and tell of the last trial. */
struct vote {
    struct band *band;
    char *scratch[MOST_CELLS];
    uint64_t agreeing, differing; /* with the band's contents */
    uint64_t unreadable;          /* lost or unreadable */
    uint64_t disputed, unverified;
    uint64_t agreeing_cells, cells_left;
};

/* Takes the band's buffer. */
void vote_begin(struct vote *vote, struct band *band);

/* A trial. It fails as band_load() does. */
int vote_try_without(struct vote *vote, uint64_t slots);

/* Makes a trial, and tells whether all other members agree in it. */
bool vote_wins_without(struct vote *vote, uint64_t slots);

/* Whether more members agree than it takes to load the band, and outweigh the rest. */
bool vote_is_confirmed(const struct vote *vote);

/* Whether enough members have a say for a trial to be confirmed though one differs. */
bool vote_has_spare_voters(const struct vote *vote);

/* Call it after a trial with all members. True if the band has the right contents afterwards. */
bool vote_decide(struct vote *vote);

/* repair.c */

/* Makes every member that is in have `contents` for a cell, or lists its blocks as lost. */
int band_restore(struct band *band, uint64_t cell, char *scratch, bool has_intent);

/* Lists the checks as lost, or returns `refusal` if absent data depends on them. */
int band_give_up_parity(const struct band *band, int failure);

/* A person's word on the disputes in a range of the array. */
struct choice {
    uint64_t distrusted; /* one slot, or none to end only disputes that have one side left */
    uint64_t start, end;
    uint64_t unsolvable; /* counts the blocks that need the distrusted member */
};

enum purpose {
    REPAIR_DAMAGE,
    REPAIR_AND_REPORT,
    REPAIR_SOURCES, /* of a rebuild, so stale members are left alone */
};

struct repair {
    enum purpose purpose;
    bool has_intent;       /* the caller holds one */
    bool is_after_failure; /* of a write, so the members may differ with good reason */
    struct choice *choice; /* or NULL */
};

/* Makes all copies and checks of a span agree, or lists them as disputed. The caller holds its
 * lock, exclusively. */
int repair_span(const struct span *span, const struct repair *repair);

/* The same for a span that may be unused or in doubt. They take the lock. */
int visit_span(const struct span *span, enum purpose purpose);
int visit_span_with(const struct span *span, const struct repair *repair);

/* The same for the members from which a rebuild is about to read a band. */
int repair_sources(const struct band *band);
