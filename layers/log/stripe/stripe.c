/*
 * stripe.c: the shape of a stripe, and how it is written.
 *
 * The body fills the data columns one after the other. Every column, parity too, is a fragment on a
 * member of its own, and starts with the same header. A short stripe omits data columns, so that a
 * small write and its flush wait for as few members as the parity allows.
 */

#include "stripe.h"

/* A short stripe gets up to this many rows in order to omit columns. The omitted cells are dead
 * space, so a higher limit would make work for the cleaner. */
#define SHORT_ROWS 8

#define CRC_OF_ZEROES UINT32_C(0x98f94189) /* of one block */

uint16_t stripe_most_rows(const struct log *log, uint64_t position, struct shape shape,
                          uint64_t bytes)
{
    bool is_wide = shape_is_wide(shape);
    uint64_t left = log->geometry.segment_rows - position % log->geometry.segment_rows - 1;
    uint64_t fitting =
        viola_min(bytes, is_wide ? MOST_BODY_BYTES : NARROW_BODY_BYTES) / body_bytes(shape, 1);

    return (uint16_t)viola_min(viola_min(left, fitting), is_wide ? WIDE_ROWS : NARROW_ROWS);
}

uint16_t stripe_least_rows(const struct stripe *stripe)
{
    return (uint16_t)viola_divide_up(viola_max(stripe->data_bytes + stripe->record_bytes, 1),
                                     stripe_columns(stripe) * BLOCK_BYTES);
}

/* Where a crash has cut a segment short, its members may still hold the headers of dropped stripes,
 * which a stripe must overwrite. Stamps jump at each open, so they show a segment that is newer. */
static bool may_omit_columns(const struct log *log, const struct stripe *stripe)
{
    return log->is_upgraded && stripe->stamp - stripe->birth < log->geometry.segment_rows;
}

void stripe_shrink(const struct log *log, struct stripe *stripe)
{
    uint64_t needed = viola_divide_up(stripe->data_bytes + stripe->record_bytes,
                                      viola_min(stripe->rows, SHORT_ROWS) * BLOCK_BYTES);
    unsigned columns = shape_columns(stripe->shape);

    /* Even without parity, the header needs a second copy. */
    needed = viola_max(needed, stripe->shape.parity ? 1 : 2);
    if (needed < columns && may_omit_columns(log, stripe))
        stripe->omitted = (uint8_t)(columns - needed);
    stripe->rows = (uint8_t)stripe_least_rows(stripe);
}

unsigned stripe_role(const struct log *log, const struct stripe *stripe, unsigned column)
{
    uint64_t turn = stripe->position / viola_min(log->geometry.segment_rows, NARROW_ROWS + 1);
    uint64_t roles = shape_roles(stripe->shape);

    column += column < stripe_columns(stripe) ? 0 : stripe->omitted;
    for (uint64_t skip = (column + turn) % viola_count_bits(roles); skip; skip--)
        roles &= roles - 1;
    return viola_lowest_bit(roles);
}

int stripe_column_of(const struct log *log, const struct stripe *stripe, unsigned role)
{
    for (unsigned column = 0; column < stripe_width(stripe); column++)
        if (stripe_role(log, stripe, column) == role)
            return (int)column;
    return -1;
}

/* Copies the part of a piece of the body that falls in a column. A NULL piece stands for zeroes. */
static void place(char *column, uint64_t start, uint64_t length, const char *piece,
                  uint64_t piece_start, uint64_t piece_length)
{
    uint64_t from = viola_max(start, piece_start);
    uint64_t to = viola_min(start + length, piece_start + piece_length);

    if (from < to && piece)
        memmove(column + (from - start), piece + (from - piece_start), to - from);
    else if (from < to)
        memset(column + (from - start), 0, to - from);
}

/* A block that fills a whole cell has its CRC in its record already. Other cells stay at zero. */
static void take_known_crcs(struct header *header, const char *records)
{
    for_each_record (record, &header->stripe, records)
        for (const struct stored_block *block = record->blocks;
             block < record->blocks + record->block_count; block++)
            if (block_length(block) == BLOCK_BYTES && block_offset(block) % BLOCK_BYTES == 0)
                header->cells[block_offset(block) / BLOCK_BYTES] = block->crc;
}

/* The CRC of P follows from those of its row, which spares a pass over memory. */
static uint32_t crc_of_p(const struct header *header, unsigned row)
{
    const struct stripe *stripe = &header->stripe;
    uint32_t crc = CRC_OF_ZEROES;

    for (unsigned column = 0; column < stripe_columns(stripe); column++)
        crc ^= header->cells[column * stripe->rows + row] ^ CRC_OF_ZEROES;
    return crc;
}

void stripe_build(const struct log *log, const struct stripe *stripe, const char *data,
                  const char *records, char *fragments)
{
    unsigned width = stripe_width(stripe), columns = stripe_columns(stripe);
    uint64_t length = stripe->rows * BLOCK_BYTES, end = stripe->data_bytes + stripe->record_bytes;
    struct header *header = (struct header *)fragments;
    char *cells[MOST_ROLES];

    /* Go backwards: when building in place, each column moves to a higher address. */
    for (unsigned column = width; column-- > 0;) {
        char *own = cells[column] = fragments + column * (length + BLOCK_BYTES) + BLOCK_BYTES;

        if (column >= columns)
            continue;
        place(own, column * length, length, data, 0, stripe->data_bytes);
        place(own, column * length, length, records, stripe->data_bytes, stripe->record_bytes);
        place(own, column * length, length, NULL, end, MOST_BODY_BYTES);
    }
    viola_parity_compute(cells, columns, stripe->shape.parity, length);

    memset(header, 0, BLOCK_BYTES);
    header->magic = HEADER_MAGIC;
    header->identity = log->geometry.identity;
    header->stripe = *stripe;
    take_known_crcs(header, records);
    for (unsigned column = 0; column < width; column++) {
        uint32_t *crcs = header->cells + (size_t)column * stripe->rows;

        for (unsigned row = 0; row < stripe->rows; row++)
            if (!crcs[row])
                crcs[row] = column == columns
                                ? crc_of_p(header, row)
                                : crc_of(cells[column] + row * BLOCK_BYTES, BLOCK_BYTES);
    }
    header->crc = crc_of(&header->reserved, BLOCK_BYTES - offsetof(struct header, reserved));
    for (unsigned column = 1; column < width; column++)
        memcpy(cells[column] - BLOCK_BYTES, header, BLOCK_BYTES);
}

struct stripe_io {
    struct log *log;
    const struct stripe *stripe;
    const char *fragments;
};

static int write_fragment(void *context, size_t column)
{
    const struct stripe_io *stripe_io = context;
    struct log *log = stripe_io->log;
    uint64_t length = (stripe_io->stripe->rows + 1) * BLOCK_BYTES;
    unsigned role = stripe_role(log, stripe_io->stripe, (unsigned)column);

    viola_for_each_bit (slot, log->members.slots_of_role[role]) {
        int err = viola_write(viola_member(log->node, slot), stripe_io->fragments + column * length,
                              length, stripe_io->stripe->position * BLOCK_BYTES, 0);

        if (err && err != VIOLA_GONE)
            return err;
        log->written_bytes += err ? 0 : length;
    }
    return 0;
}

int stripe_write(struct log *log, const struct stripe *stripe, const char *fragments)
{
    struct viola_intent intent;
    int err = viola_intent_begin(log->node, &intent, stripe->position * BLOCK_BYTES,
                                 (stripe->rows + 1) * BLOCK_BYTES);

    if (err)
        return err;
    err = viola_parallel(stripe_width(stripe), write_fragment,
                         &(struct stripe_io){log, stripe, fragments});
    viola_intent_end(log->node, &intent);
    return err;
}
