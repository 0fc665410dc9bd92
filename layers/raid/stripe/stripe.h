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

/* The part of one stripe that a request covers, in bytes of the array. */
struct span {
    struct viola_node *node;
    uint64_t stripe, start, end;
    void *context;
    bool has_met_damage, has_used_unverified;
    bool is_partial; /* the stripe has unwritten blocks; see span_is_used() */
};

struct band {
    struct span *span;
    struct viola_node *node;
    struct raid *raid;
    uint64_t stripe, column, width;
    uint64_t cells; /* the data cells that the span has in these columns */

    uint64_t known, failed;
    uint64_t unwritten;          /* the known cells that needed no read */
    char *contents[MOST_CELLS];  /* valid for the cells in `known` */
    uint8_t sources[MOST_CELLS]; /* the slot that each cell was read from, plus one */
    char *buffer, *unused;
    bool is_last_resort;   /* one block of a band that could not be loaded */
    bool reads_first_copy; /* in place of the least busy copy */

    /* Normally a load uses only sound, verified blocks. These flags let it use others. */
    bool admits_disputed, admits_unverified, admits_parity_in_doubt;
    uint64_t excluded;         /* slots that a load must not use */
    uint64_t unverified_cells; /* cells that were read from unverified blocks */
};

/* The cells that must be consistent with the band's cells: with parity, the whole stripe. */
static inline uint64_t band_related_cells(const struct band *band)
{
    return band->raid->parity ? band->raid->data_mask | band->raid->parity_mask : band->cells;
}

/* A `band_work` function returns this to be called again for each block of the band. */
#define BAND_UNREADABLE 1

typedef int band_work(struct band *band);

/* band.c */
extern char zeroes[WIDEST_BAND];

/* Returns the whole stripe. Only a mirror in place can have a short last stripe. */
struct span span_of_stripe(struct viola_node *node, uint64_t stripe, void *context);

/* Calls `work` in parallel for the request's part of each stripe. The request is the span's
 * context. */
int request_run_spans(struct viola_node *node, const struct viola_request *request,
                      int (*work)(struct span *span));

/* Calls `work` in parallel for the span's bands. With `by_cell`, each band has only one cell. */
int span_run_bands(struct span *span, bool by_cell, band_work *work);
void span_lock(const struct span *span, struct viola_lock *lock, enum viola_lock_mode mode);
int span_begin_intent(const struct span *span, struct viola_intent *intent);
bool span_is_in_doubt(const struct span *span);

struct band band_of(struct span *span, uint64_t column, uint64_t width, uint64_t cells);
int band_run(struct band *band, band_work *work);

/* The offset in the array of the byte that lies `skip` into the band, in this cell. */
uint64_t band_offset(const struct band *band, uint64_t cell, uint64_t skip);

/* Takes the band's one buffer, with room for this many calls of band_room(). */
void band_take_buffer(struct band *band, size_t count);
char *band_room(struct band *band);

/* Lists the copies of these cells on the members that are in. There are at most MOST_HOLDERS, or
 * VIOLA_MAX_MEMBERS for a single cell. */
#define MOST_HOLDERS (MOST_ROWS * VIOLA_MAX_MEMBERS)
size_t band_holders(const struct band *band, uint64_t cells, struct holder *holders);

/* maps.c */
void maps_schema(struct viola_schema *schema, uint64_t depth);

/* Returns 1 if stripe `first` is full, 0 if not, or an error. Lowers `end` so that the answer holds
 * for all stripes before it. */
int stripes_are_full(struct viola_node *node, uint64_t first, uint64_t *end);
int stripe_is_full(struct viola_node *node, uint64_t stripe);

/* The range must lie within one row of the table. */
int stripes_set_full(struct viola_node *node, uint64_t first, uint64_t end, bool is_full);

/* Each function moves `offset` up to the next matching block before `end`, or returns -ENOENT.
 * lost_find() matches both lost and disputed blocks. */
int lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);
int only_lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);
int disputed_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end);

/* Lists the block of a band as disputed on the members in `slots`, in one step. */
int disputed_list(const struct band *band, uint64_t slots);

/* Lists or unlists blocks as lost, and ends any dispute about them. Listing is durable on return.
 * Unlisting becomes durable only after the writes that have already ended. */
int lost_set(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length, bool is_lost);

/* Counts the listed blocks, when the array opens. */
void lost_count(struct viola_node *node);

/* written.c. Its columns are offsets within a chunk. */
void written_schema(struct viola_schema *schema);

/* Like stripes_are_full(), for the stripes with any written block. This needs no lock. */
int stripes_are_used(struct viola_node *node, uint64_t first, uint64_t *end);

/* Returns 1 if the span's stripe has any written block, 0 if not, or an error, and sets
 * `is_partial`. Call this after taking a lock, before any work on the span's bands. */
int span_is_used(struct span *span);

/* These two need the lock on whole stripes. The first takes a run from stripes_are_used(). */
int stripes_release(struct viola_node *node, uint64_t first, uint64_t end);
int stripe_mark_full(struct viola_node *node, uint64_t stripe);

/* Returns 1 if the block at `column` is written in any of the `cells`, 0 if not, or an error.
 * Lowers `end` so that the answer holds for all columns before it. */
int blocks_are_written(const struct span *span, uint64_t cells, uint64_t column, uint64_t *end);

/* Narrows a range of columns to its first and last written blocks. It is empty if it has none. */
int blocks_narrow(const struct span *span, uint64_t cells, uint64_t *column, uint64_t *end);

/* Zeroes the unwritten blocks in a cell's contents. Returns 1 if that has changed any byte. */
int blocks_zero_unwritten(const struct span *span, uint64_t cell, uint64_t column, uint64_t width,
                          char *contents);

/* Whether no block of these cells is written, or every block is. A failed lookup gives false. */
bool band_is_unwritten(const struct band *band, uint64_t cells);
bool band_is_written(const struct band *band);

/* Whether a write may leave a stripe partial. If not, the write must fill its stripe. */
bool may_mark_blocks(struct viola_node *node);

/* Marks the band's data blocks as written. Their writes, and those of the parity, have ended. */
int band_mark_written(const struct band *band);

/* holder.c */

/* The state of the worst block in a holder's range. A failed lookup counts as lost. */
enum holder_state {
    HOLDER_STALE,
    HOLDER_LOST,
    HOLDER_DISPUTED,
    HOLDER_SOUND,
};
enum holder_state holder_state(struct viola_node *node, const struct holder *holder,
                               uint64_t length);

/* Call this after reading the range. A failed lookup counts as unverified. */
bool holder_is_unverified(struct viola_node *node, const struct holder *holder, uint64_t length);

/* Whether a write has failed while its member stays in, which mostly means a lack of space. */
static inline bool is_write_failure(int err)
{
    return err && err != VIOLA_GONE;
}

/* Returns VIOLA_GONE if the member has gone out since band_holders() listed it. */
int holder_submit(struct viola_node *node, const struct holder *holder, enum viola_op op,
                  uint32_t flags, void *data, uint64_t length);

/* Like holder_submit(), but unwritten blocks read as zeroes. */
int holder_read(const struct span *span, const struct holder *holder, char *data, uint64_t length);

/* load.c */

/* The cells with written blocks of which no member has a current copy. */
uint64_t band_absent_cells(const struct band *band);

/* The cells that are not worth trying to read. */
uint64_t band_useless_cells(const struct band *band);

/* Reads the `wanted` cells, or reconstructs them from others. If that fails it returns
 * BAND_UNREADABLE, or VIOLA_CORRUPT if the band `is_last_resort`. A last resort also falls back on
 * unverified blocks. */
int band_load(struct band *band, uint64_t wanted);

/* Makes the next load read its cells again. */
void band_forget(struct band *band);

/* Durably lists as unverified the array's blocks that came from unverified blocks of members. Call
 * this before writing anything computed from them, since that write would seem to confirm them. */
int band_inherit_unverified(const struct band *band);
