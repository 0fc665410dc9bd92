/*
 * written.c: which blocks of the array have been written.
 *
 * A stripe is unused, partial or full. A full stripe has a bit in FULL_STRIPES, and all its blocks
 * count as written. A partial stripe has a bit in WRITTEN_BLOCKS for each written data block. A
 * block of parity counts as written if any data block in its column does.
 *
 * Invariants:
 *  - An unwritten block counts as zeroes, for reads and for parity, whatever the member holds.
 *  - A block's bit becomes durable only after its data and parity.
 *  - The bits of one column change in one transaction, since its parity covers them all.
 *  - A stripe is marked as full before its rows are dropped. Rows that a crash leaves in a full
 *    stripe mean nothing, and are dropped before that mark is.
 */
#include "stripe.h"

/* A row has one cell's bits for a group of this many columns. Columns are numbered on from stripe
 * to stripe, in blocks. */
#define GROUP_COLUMNS 64

/* Bounds the lookups for one run of stripes in use. A run must lie within one row of
 * FULL_STRIPES. */
#define LONGEST_RUN 256

/* The other tables need at most one page for this many bytes of a member. */
#define BYTES_PER_KEPT_PAGE (10 * VIOLA_MIB)
#define PAGES_FOR_A_COMMIT 100

struct columns {
    uint64_t first, end;
};

void written_schema(struct viola_schema *schema)
{
    schema->tables[WRITTEN_BLOCKS] = (struct viola_table){1, sizeof(uint64_t)};
}

static uint64_t column_number(const struct raid *raid, uint64_t stripe, uint64_t column)
{
    return (stripe * raid->chunk + column) / BLOCK_BYTES;
}

static struct columns columns_of(const struct raid *raid, uint64_t first, uint64_t end)
{
    return (struct columns){column_number(raid, first, 0), column_number(raid, end, 0)};
}

static uint64_t key_of(uint64_t column, uint64_t cell)
{
    return column / GROUP_COLUMNS * MOST_CELLS + cell;
}

/* The first of these columns, up to the end of its group. */
static struct columns first_group(struct columns columns)
{
    return (struct columns){
        columns.first, viola_min(columns.end, viola_round_up(columns.first + 1, GROUP_COLUMNS))};
}

/* Gives the bits of any of the `cells` in the group of `column`, with that column's as bit 0. */
static int load_bits(struct viola_node *node, uint64_t cells, uint64_t column, uint64_t *bits)
{
    uint64_t key = key_of(column, viola_lowest_bit(cells)), last = key, row;
    int err;

    viola_for_each_bit (cell, cells)
        last = key_of(column, cell);
    for (*bits = 0; key <= last; key++) {
        if ((err = viola_seek(node, WRITTEN_BLOCKS, &key, &last, &row)))
            return err == -ENOENT ? 0 : err;
        *bits |= cells & viola_bit(key % MOST_CELLS) ? row >> column % GROUP_COLUMNS : 0;
    }
    return 0;
}

/* Moves `first` up to the next column with a bit in any cell, or returns -ENOENT. */
static int find_written(struct viola_node *node, struct columns *columns)
{
    const struct raid *raid = viola_state(node);

    while (columns->first < columns->end) {
        uint64_t key = key_of(columns->first, 0), last = key_of(columns->end - 1, MOST_CELLS - 1);
        uint64_t bits;
        int err = viola_seek(node, WRITTEN_BLOCKS, &key, &last, &bits);

        if (err)
            return err;
        columns->first = viola_max(columns->first, key / MOST_CELLS * GROUP_COLUMNS);
        if ((err = load_bits(node, raid->data_mask, columns->first, &bits)))
            return err;
        if (bits) {
            columns->first += viola_lowest_bit(bits);
            return columns->first < columns->end ? 0 : -ENOENT;
        }
        columns->first = first_group(*columns).end;
    }
    return -ENOENT;
}

/* Sets or clears the bits of the `cells`, in columns that lie within one group. */
static int change_bits(struct viola_node *node, uint64_t cells, struct columns columns, bool value)
{
    struct viola_transaction transaction;

    viola_begin(node, &transaction);
    viola_for_each_bit (cell, cells)
        viola_set_bits(&transaction, WRITTEN_BLOCKS, &(uint64_t){key_of(columns.first, cell)},
                       columns.first % GROUP_COLUMNS, columns.end - columns.first, value);
    return viola_commit(&transaction, value ? 0 : VIOLA_UNORDERED);
}

static int drop_rows(struct viola_node *node, struct columns columns)
{
    const struct raid *raid = viola_state(node);
    int err;

    while (!(err = find_written(node, &columns)) &&
           !(err = change_bits(node, raid->data_mask, first_group(columns), false)))
        columns.first = first_group(columns).end;
    return err == -ENOENT ? 0 : err;
}

/* The rows are read first. In the other order, a caller without a lock could miss a stripe that
 * becomes full in between. */
static int find_use(struct viola_node *node, uint64_t first, uint64_t *end)
{
    const struct raid *raid = viola_state(node);
    struct columns columns = columns_of(raid, first, *end);
    int err = find_written(node, &columns);

    if (err && err != -ENOENT)
        return err;
    if (!err && columns.first < column_number(raid, first + 1, 0)) {
        *end = first + 1;
        return 1;
    }
    if (!err)
        *end = columns.first * BLOCK_BYTES / raid->chunk;
    return stripes_are_full(node, first, end);
}

int stripes_are_used(struct viola_node *node, uint64_t first, uint64_t *end)
{
    uint64_t limit = viola_min(*end, viola_round_up(first + 1, LONGEST_RUN));
    int used = find_use(node, first, end);

    for (uint64_t next = limit; used > 0 && *end < limit && find_use(node, *end, &next) > 0;
         next = limit)
        *end = next;
    return used;
}

int span_is_used(struct span *span)
{
    struct columns columns = columns_of(viola_state(span->node), span->stripe, span->stripe + 1);
    int result = stripe_is_full(span->node, span->stripe);

    span->is_partial = !result;
    if (result)
        return result;
    result = find_written(span->node, &columns);
    return result == -ENOENT ? 0 : result ? result : 1;
}

int stripes_release(struct viola_node *node, uint64_t first, uint64_t end)
{
    int err = drop_rows(node, columns_of(viola_state(node), first, end));

    return err ? err : stripes_set_full(node, first, end, false);
}

int stripe_mark_full(struct viola_node *node, uint64_t stripe)
{
    int err = stripes_set_full(node, stripe, stripe + 1, true);

    return err ? err : drop_rows(node, columns_of(viola_state(node), stripe, stripe + 1));
}

int blocks_are_written(const struct span *span, uint64_t cells, uint64_t column, uint64_t *end)
{
    const struct raid *raid = viola_state(span->node);

    if (!span->is_partial)
        return 1;

    struct columns rest = {column_number(raid, span->stripe, column),
                           column_number(raid, span->stripe, *end)};
    int result = -1;

    for (; rest.first < rest.end; rest.first = first_group(rest).end) {
        uint64_t bits;
        int err = load_bits(span->node, cells & raid->parity_mask ? raid->data_mask : cells,
                            rest.first, &bits);

        if (err)
            return err;
        result = result < 0 ? (int)(bits & 1) : result;

        uint64_t others = result ? ~bits : bits;
        if (others && rest.first + viola_lowest_bit(others) < first_group(rest).end) {
            *end -= (rest.end - rest.first - viola_lowest_bit(others)) * BLOCK_BYTES;
            break;
        }
    }
    return result;
}

int blocks_narrow(const struct span *span, uint64_t cells, uint64_t *column, uint64_t *end)
{
    uint64_t first = *end, last = *end;

    for (uint64_t at = *column, next; at < *end; at = next) {
        next = *end;

        int written = blocks_are_written(span, cells, at, &next);
        if (written < 0)
            return written;
        first = written ? viola_min(first, at) : first;
        last = written ? next : last;
    }
    *column = first;
    *end = last;
    return 0;
}

int blocks_zero_unwritten(const struct span *span, uint64_t cell, uint64_t column, uint64_t width,
                          char *contents)
{
    int has_changed = 0;

    for (uint64_t at = column, next; at < column + width; at = next) {
        next = column + width;

        int written = blocks_are_written(span, viola_bit(cell), at, &next);
        if (written < 0)
            return written;
        if (written || viola_is_zero(contents + (at - column), next - at))
            continue;
        memset(contents + (at - column), 0, next - at);
        has_changed = 1;
    }
    return has_changed;
}

bool band_is_unwritten(const struct band *band, uint64_t cells)
{
    uint64_t end = band->column + band->width;

    return blocks_are_written(band->span, cells, band->column, &end) == 0 &&
           end == band->column + band->width;
}

bool band_is_written(const struct band *band)
{
    viola_for_each_bit (cell, band->cells) {
        uint64_t end = band->column + band->width;

        if (blocks_are_written(band->span, viola_bit(cell), band->column, &end) != 1 ||
            end < band->column + band->width)
            return false;
    }
    return true;
}

int band_mark_written(const struct band *band)
{
    struct columns rest = {column_number(band->raid, band->stripe, band->column),
                           column_number(band->raid, band->stripe, band->column + band->width)};
    int err = 0;

    for (; !err && rest.first < rest.end; rest.first = first_group(rest).end)
        err = change_bits(band->node, band->cells, first_group(rest), true);
    return err;
}

/* WRITTEN_BLOCKS has no room of its own, since `init` has fixed the room of existing arrays. It
 * takes the pages that the other tables can never need. */
static bool has_room(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    return viola_table_room(node) > raid->member_bytes / BYTES_PER_KEPT_PAGE + PAGES_FOR_A_COMMIT +
                                        2 * (uint64_t)raid->shape.data_cells;
}

bool may_mark_blocks(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    struct viola_lock lock;

    if (!raid->has_partial_format) {
        lock_size(node, &lock);
        raid->has_partial_format = raid->has_partial_format || viola_raise_version(node) == 0;
        viola_unlock(node, &lock);
    }
    return raid->has_partial_format && has_room(node);
}
