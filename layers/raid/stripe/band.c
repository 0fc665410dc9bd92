/* band.c: a request divides into spans, and a span into bands. */
#include <assert.h>

#include "stripe.h"

/* This is never written, so it takes no memory. */
_Alignas(BLOCK_BYTES) char zeroes[WIDEST_BAND];

struct span span_of_stripe(struct viola_node *node, uint64_t stripe, void *context)
{
    const struct raid *raid = viola_state(node);
    uint64_t rest = raid->member_bytes - stripe * raid->depth;

    return (struct span){node, stripe, 0, rest < raid->depth ? rest : raid->stripe_bytes, context};
}

struct division {
    struct viola_node *node;
    const struct viola_request *request;
    int (*work)(struct span *span);
};

static int run_span(void *context, size_t index)
{
    const struct division *division = context;
    const struct viola_request *request = division->request;
    const struct raid *raid = viola_state(division->node);
    uint64_t stripe = request->offset / raid->stripe_bytes + index;
    uint64_t base = stripe * raid->stripe_bytes;
    struct span span = {division->node, stripe, index ? 0 : request->offset - base,
                        viola_min(request->offset + request->length - base, raid->stripe_bytes),
                        (void *)request};

    return division->work(&span);
}

int request_run_spans(struct viola_node *node, const struct viola_request *request,
                      int (*work)(struct span *span))
{
    const struct raid *raid = viola_state(node);
    uint64_t reach = request->offset % raid->stripe_bytes + request->length;

    return viola_parallel(viola_divide_up(reach, raid->stripe_bytes), run_span,
                          &(struct division){node, request, work});
}

/* How much of a cell lies before this byte of its stripe. */
static uint64_t column_at(const struct raid *raid, uint64_t position, uint64_t cell)
{
    uint64_t round = raid->grain * raid->shape.data_cells, before = cell * raid->grain;
    uint64_t rounds = position < round ? 0 : position / round, rest = position - rounds * round;

    return rounds * raid->grain + (rest > before ? viola_min(rest - before, raid->grain) : 0);
}

/* Most small requests lie within one grain, and take a shorter path. */
static bool is_within_grain(const struct raid *raid, const struct span *span)
{
    return (span->start ^ (span->end - 1)) < raid->grain;
}

static uint64_t first_cell(const struct raid *raid, const struct span *span)
{
    return span->start / raid->grain % raid->shape.data_cells;
}

/* Returns the span's first column in any cell, and sets `width` to reach its last. */
static uint64_t span_columns(const struct span *span, uint64_t *width)
{
    const struct raid *raid = viola_state(span->node);
    uint64_t first = raid->chunk, end = 0;

    if (is_within_grain(raid, span)) {
        *width = span->end - span->start;
        return column_at(raid, span->start, first_cell(raid, span));
    }
    viola_for_each_bit (cell, raid->data_mask) {
        uint64_t from = column_at(raid, span->start, cell), to = column_at(raid, span->end, cell);

        first = from < to ? viola_min(first, from) : first;
        end = from < to ? viola_max(end, to) : end;
    }
    *width = end - first;
    return first;
}

void span_lock(const struct span *span, struct viola_lock *lock, enum viola_lock_mode mode)
{
    const struct raid *raid = viola_state(span->node);
    uint64_t width, column = span_columns(span, &width);

    viola_lock(span->node, lock, span->stripe * raid->chunk + column, width, mode);
}

/* The span's columns as a range of member offsets that covers all rows. */
static uint64_t span_on_members(const struct span *span, uint64_t *length)
{
    const struct raid *raid = viola_state(span->node);
    uint64_t column = span_columns(span, length);

    *length += raid->depth - raid->chunk;
    return span->stripe * raid->depth + column;
}

int span_begin_intent(const struct span *span, struct viola_intent *intent)
{
    uint64_t length, offset = span_on_members(span, &length);

    return viola_intent_begin(span->node, intent, offset, length);
}

bool span_is_in_doubt(const struct span *span)
{
    const struct raid *raid = viola_state(span->node);

    return raid->needs_resync &&
           viola_is_in_doubt(span->node, span->stripe * raid->depth, raid->depth);
}

struct band band_of(struct span *span, uint64_t column, uint64_t width, uint64_t cells)
{
    return (struct band){span,  span->node, viola_state(span->node), span->stripe, column,
                         width, cells};
}

uint64_t band_offset(const struct band *band, uint64_t cell, uint64_t skip)
{
    const struct raid *raid = band->raid;
    uint64_t column = band->column + skip;

    return band->stripe * raid->stripe_bytes + column % raid->grain +
           (column / raid->grain * raid->shape.data_cells + cell) * raid->grain;
}

size_t band_holders(const struct band *band, uint64_t cells, struct holder *holders)
{
    const struct raid *raid = band->raid;
    size_t count = 0;

    for (unsigned row = 0; row < raid->layout->rows; row++) {
        uint64_t offset = band->stripe * raid->depth + row * raid->chunk + band->column;

        viola_for_each_bit (cell, cells) {
            uint64_t roles = raid->layout->place(&raid->shape, band->stripe, (unsigned)cell, row);

            viola_for_each_bit (role, roles & raid->roles)
                viola_for_each_bit (slot, raid->slots_of_role[role])
                    holders[count++] = (struct holder){offset, raid->slots[slot].tenure,
                                                       (uint8_t)slot, (uint8_t)cell};
        }
    }
    return count;
}

/* The last block of a mirror in place may be short. */
static uint64_t room_bytes(const struct band *band)
{
    return viola_round_up(band->width, BLOCK_BYTES);
}

void band_take_buffer(struct band *band, size_t count)
{
    assert(!band->buffer);
    if (count)
        band->buffer = band->unused = viola_buffer_get(band->node, count * room_bytes(band));
}

char *band_room(struct band *band)
{
    band->unused += room_bytes(band);
    return band->unused - room_bytes(band);
}

static int run_once(struct band *band, band_work *work)
{
    int result = work(band);

    if (band->buffer)
        viola_buffer_put(band->buffer);
    return result;
}

/* An unreadable band is tried again block by block, since members may be damaged in different
 * blocks. */
int band_run(struct band *band, band_work *work)
{
    uint64_t column = band->column, end = column + band->width, cells = band->cells;
    int err = run_once(band, work);

    if (err != BAND_UNREADABLE)
        return err;
    for (err = 0; !err && column < end; column += BLOCK_BYTES) {
        *band = band_of(band->span, column, viola_min(end - column, BLOCK_BYTES), cells);
        band->is_last_resort = true;
        err = run_once(band, work);
    }
    return err;
}

struct cursor {
    struct span *span;
    const struct raid *raid;
    band_work *work;
    uint64_t cells, later_cells; /* the cells of this round, and of later rounds */
    uint64_t column;
};

/* A band ends where the span starts or ends in any of its cells. Returns its cells, if any. */
static uint64_t next_band(struct cursor *cursor, uint64_t *column, uint64_t *width)
{
    const struct raid *raid = cursor->raid;

    while (cursor->cells) {
        uint64_t end = raid->chunk, cells = 0;

        *column = cursor->column;
        viola_for_each_bit (cell, cursor->cells) {
            uint64_t from = column_at(raid, cursor->span->start, cell);
            uint64_t to = column_at(raid, cursor->span->end, cell);

            if (from == to || to <= *column)
                continue;
            end = viola_min(end, from > *column ? from : to);
            cells |= from > *column ? 0 : viola_bit(cell);
        }
        cursor->column = cells ? viola_min(end, *column + raid->band_bytes) : end;
        *width = cursor->column - *column;
        if (cursor->column == raid->chunk) {
            cursor->cells = cursor->later_cells & -cursor->later_cells;
            cursor->later_cells &= ~cursor->cells;
            cursor->column = 0;
        }
        if (cells)
            return cells;
    }
    return 0;
}

static int run_next_band(void *context, size_t unused)
{
    struct cursor *cursor = context;
    uint64_t column = 0, width = 0, cells = next_band(cursor, &column, &width);
    struct band band = band_of(cursor->span, column, width, cells);

    return band_run(&band, cursor->work);
}

int span_run_bands(struct span *span, bool by_cell, band_work *work)
{
    const struct raid *raid = viola_state(span->node);
    uint64_t cells = by_cell ? 1 : raid->data_mask, column, width;

    if (is_within_grain(raid, span) && span->end - span->start <= raid->band_bytes) {
        column = span_columns(span, &width);

        struct band band = band_of(span, column, width, viola_bit(first_cell(raid, span)));
        return band_run(&band, work);
    }

    struct cursor cursor = {span, raid, work, cells, raid->data_mask & ~cells}, trial = cursor;
    size_t count = 0;

    while (next_band(&trial, &column, &width))
        count++;
    return viola_parallel(count, run_next_band, &cursor);
}
