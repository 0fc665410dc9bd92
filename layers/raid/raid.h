/*
 * raid.h: one engine for all levels.
 *
 * A column is an offset within a chunk. Work is done on bands: the same columns of some cells of
 * one stripe. Locks are on columns, counted on from stripe to stripe, and cover all cells.
 *
 * Invariants:
 *  - A stripe that is not in use reads as zeroes. In one that is, all copies and checks agree,
 *    except where a member is stale, a block is listed as lost or disputed, or there is doubt.
 *  - Where members differ and nothing shows which is right, all are listed as disputed. No read
 *    uses them and no repair overwrites them, until a write or a person decides.
 *  - Whatever is written to a member is right, even where that member is stale.
 *  - The order is lock, intent, buffer, record.
 */
#pragma once

#include "layout.h"

#define WIDEST_BAND VIOLA_STALE_REGION
#define DAMAGED "damaged" /* the object with the last scrub's count */

enum table {
    USED_STRIPES,
    LOST_BLOCKS,
};

struct raid {
    unsigned level;
    uint64_t chunk, timeout;
    const char *journal, *write_mostly;
    struct viola_nodes spare;

    const struct layout *layout;
    struct shape shape;
    unsigned checks;
    uint64_t data_mask, check_mask; /* of cells */
    uint64_t grain;                 /* bytes of the array that lie together in a cell */
    uint64_t stripe_bytes;          /* of the array */
    uint64_t depth;                 /* bytes of a stripe on each member */
    uint64_t band_bytes;            /* the widest, a power of two */
    uint64_t member_bytes;          /* that the stripes take */
    bool is_open, is_in_place, is_journalled, is_rotational;

    /* members.c. These masks are of slots. */
    uint64_t present, in, whole, leaving, avoided;
    uint64_t slots_of_role[VIOLA_MAX_MEMBERS];
    uint64_t roles;
    bool lacks_a_role; /* one has no member that is whole */
    struct slot {
        uint32_t role, tenure, reads_in_flight;
        uint64_t last_turn, next_offset, lost_blocks, disputed_blocks;
    } slots[VIOLA_MAX_MEMBERS];
    uint64_t turn, refusals;
    uint64_t last_wrong; /* slots, for vote.c */

    /* write.c */
    struct batch *batches;
    uint64_t writes_in_flight;

    /* Moments of `clock` after which old records became dangerous, and were last forgotten. */
    uint64_t clock, trimmed_at, abandoned_at, forgotten_at;

    bool was_written_around; /* a member without a label was, and no scrub has ended since */
    uint64_t known_damage;   /* `damaged` of the last scrub that has ended */
    uint64_t rewrites;       /* by repairs of either kind */
    bool heeds_doubt, is_accepted, is_lost_list_damaged;
    uint64_t repaired, mismatches, damaged, lost_blocks, disputed_blocks, bytes_in_doubt, rebuilt;
};

/* One member's copy of a cell in a band. */
struct holder {
    uint64_t offset;
    uint32_t tenure;
    uint8_t slot, cell;
};

/* Part of one stripe, as the array shows it. */
struct span {
    struct viola_node *node;
    uint64_t stripe, start, end;
    void *context;
    bool has_met_damage, has_used_unverified;
};

struct band {
    struct span *span;
    struct viola_node *node;
    struct raid *raid;
    uint64_t stripe, column, width;
    uint64_t cells; /* the data cells that the span has in these columns */

    uint64_t known, failed;
    char *contents[MOST_CELLS];  /* as on the members, where `known` */
    uint8_t sources[MOST_CELLS]; /* one more than the slot that they were read from */
    char *buffer, *unused;
    bool is_last_resort; /* one block, of a band that could not be loaded */
    bool is_steady;      /* it reads from the first member that can serve */

    /* What a load may use, beyond sound members that have verified their blocks. */
    bool admits_disputed, admits_unverified, admits_checks_in_doubt;
    uint64_t shunned;          /* slots that it must not use */
    uint64_t unverified_cells; /* for which a member gave unverified blocks */
};

/* The cells that decide each other with those of the band. */
static inline uint64_t band_related_cells(const struct band *band)
{
    return band->raid->checks ? band->raid->data_mask | band->raid->check_mask : band->cells;
}

/* What a band's work returns to be called again for each block. */
#define BAND_UNREADABLE 1

typedef int band_work(struct band *band);

static inline uint64_t stripe_count(const struct raid *raid)
{
    return viola_divide_up(raid->member_bytes, raid->depth);
}

/* Level 0 has it only while a member is being replaced. */
static inline bool has_redundancy(const struct raid *raid)
{
    return raid->checks || raid->layout->copies != 1 ||
           viola_count_bits(raid->present) > raid->shape.members;
}

/* band.c */
extern char zeroes[WIDEST_BAND];

/* Only a mirror in place has a short last stripe. */
struct span span_of_stripe(struct viola_node *node, uint64_t stripe, void *context);

/* Calls `work` for a request's part of each stripe, side by side, with the request as context. */
int request_run_spans(struct viola_node *node, const struct viola_request *request,
                      int (*work)(struct span *span));

/* Calls `work` for the span's bands, side by side. Each has one cell if `by_cell`. */
int span_run_bands(struct span *span, bool by_cell, band_work *work);
void span_lock(const struct span *span, struct viola_lock *lock, enum viola_lock_mode mode);
int span_begin_intent(const struct span *span, struct viola_intent *intent);
bool span_is_in_doubt(const struct span *span);

struct band band_of(struct span *span, uint64_t column, uint64_t width, uint64_t cells);
int band_run(struct band *band, band_work *work);

/* Where in the array a cell's bytes lie, from `skip` into the band. */
uint64_t band_offset(const struct band *band, uint64_t cell, uint64_t skip);

/* Takes the band's one buffer, with room for this many calls of band_room(). */
void band_take_buffer(struct band *band, size_t count);
char *band_room(struct band *band);

/* members.c */
void members_refresh(struct viola_node *node);
int members_check_names(struct viola_node *node);

/* Lists the members that are in and have these cells: at most MOST_HOLDERS, or VIOLA_MAX_MEMBERS
 * for one cell. */
#define MOST_HOLDERS (MOST_ROWS * VIOLA_MAX_MEMBERS)
size_t band_holders(const struct band *band, uint64_t cells, struct holder *holders);

/* What is known of a holder's range. The worst block counts, and an error counts as lost. */
enum standing {
    HOLDER_STALE,
    HOLDER_LOST,
    HOLDER_DISPUTED,
    HOLDER_SOUND,
};
enum standing holder_standing(struct viola_node *node, const struct holder *holder,
                              uint64_t length);

/* Ask after a read. An error counts as true. */
bool holder_is_unverified(struct viola_node *node, const struct holder *holder, uint64_t length);

/* Whether a write has failed, but its member is still in. That is mostly for lack of space. */
static inline bool is_refusal(int err)
{
    return err && err != VIOLA_GONE;
}

/* VIOLA_GONE if the member has been out since it was listed. */
int holder_submit(struct viola_node *node, const struct holder *holder, enum viola_op op,
                  uint32_t flags, void *data, uint64_t length);

/* load.c */

/* The cells that no member is current for. */
uint64_t band_absent_cells(const struct band *band);

/* The cells that are not worth trying to read. */
uint64_t band_useless_cells(const struct band *band);

/* Makes these cells known, from any others if need be. Returns BAND_UNREADABLE if it cannot, or
 * VIOLA_CORRUPT as the last resort. Only the last resort uses unverified blocks unasked. */
int band_load(struct band *band, uint64_t wanted);

/* Makes the next load read its cells again. */
void band_forget(struct band *band);

/* Durably lists as unverified the array's blocks that the band has from unverified ones. Call it
 * before writing anything that was worked out from them, which would then seem to confirm them. */
int band_inherit_unverified(const struct band *band);

/* vote.c. The masks are of slots, and tell of the last trial. */
struct vote {
    struct band *band;
    char *scratch[MOST_CELLS];
    uint64_t agreeing, differing; /* with the band's contents */
    uint64_t silent;              /* lost or unreadable */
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

/* read.c */
int raid_read(struct viola_node *node, const struct viola_request *request);

/* write.c */
int raid_write(struct viola_node *node, const struct viola_request *request);

/* What is to be written: neighbouring pieces of requests, within one stripe. */
struct piece {
    struct piece *next;
    uint64_t offset, length;
    char *data;
    struct viola_event done;
    bool is_done;
    int err;
};

/* update.c. The span's context is the list of its pieces. What they leave out becomes zeroes. */
int update_span(struct span *span, bool is_first_write);

/* Makes the store forget the records that were there at this moment of the clock. */
int forget_records_before(struct viola_node *node, uint64_t moment);

/* mend.c */

/* Makes every member that is in have `contents` for a cell, or lists its blocks as lost. */
int band_restore(struct band *band, uint64_t cell, char *scratch, bool has_intent);

/* Lists the checks as lost, or returns `refusal` if absent data depends on them. */
int band_give_up_checks(const struct band *band, int refusal);

/* A person's word on the disputes in a range of the array. */
struct choice {
    uint64_t distrusted; /* one slot, or none to end only disputes that have one side left */
    uint64_t start, end;
    uint64_t unsolvable; /* counts the blocks that need the distrusted member */
};

enum purpose {
    MEND_DAMAGE,
    MEND_AND_REPORT,
    MEND_SOURCES, /* of a rebuild, so stale members are left alone */
};

struct mending {
    enum purpose purpose;
    bool has_intent;       /* the caller holds one */
    bool is_after_failure; /* of a write, so the members may differ with good reason */
    struct choice *choice; /* or NULL */
};

/* Makes all copies and checks of a span agree, or lists them as disputed. The caller holds its
 * lock, exclusively. */
int mend_span(const struct span *span, const struct mending *mending);

/* The same for a span that may be unused or in doubt. They take the lock. */
int visit_span(const struct span *span, enum purpose purpose);
int visit_span_with(const struct span *span, const struct mending *mending);

/* The same for the members from which a rebuild is about to read a band. */
int mend_sources(const struct band *band);

/* Checks cannot be told from data that a crash has torn, unless all data is there. */
bool can_settle_doubt(const struct raid *raid);

/* maps.c */
void maps_schema(struct viola_schema *schema, uint64_t depth);

/* Returns 1 if `first` is in use, 0 if not, or an error. Lowers `end` to where that changes, or
 * less. */
int stripes_are_used(struct viola_node *node, uint64_t first, uint64_t *end);
int stripe_is_used(struct viola_node *node, uint64_t stripe);

/* For one stripe, or a run that stripes_are_used() has given. */
int stripes_set_used(struct viola_node *node, uint64_t first, uint64_t end, bool is_used);

/* They move `offset` up to the next block before `end` that is lost or disputed, only lost, or only
 * disputed; or they return -ENOENT. */
int lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);
int only_lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);
int disputed_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);

/* Lists the block of a band as disputed on the members in `slots`, in one step. */
int disputed_list(const struct band *band, uint64_t slots);

/* Listing is durable on return. Unlisting becomes so after the writes that have ended. Either way
 * the blocks are no longer disputed. */
int lost_set(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length, bool is_lost);
void lost_count(struct viola_node *node);

/* clear.c */
int raid_zero(struct viola_node *node, const struct viola_request *request);
int raid_trim(struct viola_node *node, const struct viola_request *request);
int raid_extents(struct viola_node *node, const struct viola_request *request);

/* upkeep.c */
int upkeep_open(struct viola_node *node);

/* Starts the job that the array needs next. It does not wait. */
void upkeep_start(struct viola_node *node);
void upkeep_report(struct viola_node *node);

/* For a job whose step has failed: waits before another try. False if the job must return. */
bool upkeep_pause(struct viola_node *node, struct viola_job *job, const char *what, int err);
int upkeep_note_unrecorded(struct viola_node *node, bool is_possible);

/* sweep.c */
int scrub_run(struct viola_node *node, struct viola_job *job);
int resync_run(struct viola_node *node, struct viola_job *job);
int repair_run(struct viola_node *node, struct viola_job *job);

/* review.c: starts the job if a member needs it. It does not wait. */
void review_start(struct viola_node *node);

/* verbs.c */
extern const struct viola_verb raid_verbs[];

/* rebuild.c */
uint64_t rebuild_targets(const struct raid *raid); /* slots */
int rebuild_run(struct viola_node *node, struct viola_job *job);

/* Held while a member's stale ranges are cleared, or the array grows. */
void lock_size(struct viola_node *node, struct viola_lock *lock);

/* in_place.c */
int in_place_format(struct viola_node *node);
int in_place_follow_size(struct viola_node *node);
int in_place_leave(struct viola_node *node);
