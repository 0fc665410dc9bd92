/*
 * stripe.h: dividing stripes into bands, and reading them from the members.
 *
 * A column is an offset within a chunk. A band is the same columns of some cells of one stripe, and
 * is the unit of all work. Range locks are on columns, numbered on from stripe to stripe, and cover
 * all cells.
 */
#pragma once

#include "../raid.h"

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
    bool is_last_resort;   /* one block, of a band that could not be loaded */
    bool reads_first_copy; /* it reads from the first member that can serve */

    /* What a load may use, beyond sound members that have verified their blocks. */
    bool admits_disputed, admits_unverified, admits_parity_in_doubt;
    uint64_t excluded;         /* slots that it must not use */
    uint64_t unverified_cells; /* for which a member gave unverified blocks */
};

/* The cells that decide each other with those of the band. */
static inline uint64_t band_related_cells(const struct band *band)
{
    return band->raid->parity ? band->raid->data_mask | band->raid->parity_mask : band->cells;
}

/* What a band's work returns to be called again for each block. */
#define BAND_UNREADABLE 1

typedef int band_work(struct band *band);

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

/* Lists the members that are in and have these cells: at most MOST_HOLDERS, or VIOLA_MAX_MEMBERS
 * for one cell. */
#define MOST_HOLDERS (MOST_ROWS * VIOLA_MAX_MEMBERS)
size_t band_holders(const struct band *band, uint64_t cells, struct holder *holders);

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

/* holder.c */

/* What is known of a holder's range. The worst block counts, and an error counts as lost. */
enum holder_state {
    HOLDER_STALE,
    HOLDER_LOST,
    HOLDER_DISPUTED,
    HOLDER_SOUND,
};
enum holder_state holder_state(struct viola_node *node, const struct holder *holder,
                               uint64_t length);

/* Ask after a read. An error counts as true. */
bool holder_is_unverified(struct viola_node *node, const struct holder *holder, uint64_t length);

/* Whether a write has failed, but its member is still in. That is mostly for lack of space. */
static inline bool is_write_failure(int err)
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
