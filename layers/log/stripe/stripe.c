/*
 * stripe.c: the shape of a stripe, and how it is written.
 *
 * The body fills the data columns one after the other. Every column, parity too, is a fragment on a
 * member of its own, and starts with the same header.
 */

#include "stripe.h"

#define LEAST_OFFLOADED (512 * VIOLA_KIB)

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
                                     body_bytes(stripe->shape, 1));
}

unsigned stripe_role(const struct log *log, const struct stripe *stripe, unsigned column)
{
    uint64_t turn = stripe->position / viola_min(log->geometry.segment_rows, NARROW_ROWS + 1);
    uint64_t roles = shape_roles(stripe->shape);

    for (uint64_t skip = (column + turn) % viola_count_bits(roles); skip; skip--)
        roles &= roles - 1;
    return viola_lowest_bit(roles);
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

struct layout {
    const struct log *log;
    const struct stripe *stripe;
    const char *data, *records;
    char *fragments;
};

static void build(void *context)
{
    const struct layout *layout = context;
    const struct log *log = layout->log;
    const struct stripe *stripe = layout->stripe;
    const char *data = layout->data, *records = layout->records;
    char *fragments = layout->fragments;
    unsigned width = shape_width(stripe->shape), columns = shape_columns(stripe->shape);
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
    for (size_t cell = 0; cell < (size_t)width * stripe->rows; cell++)
        if (!header->cells[cell])
            header->cells[cell] =
                crc_of(cells[cell / stripe->rows] + cell % stripe->rows * BLOCK_BYTES, BLOCK_BYTES);
    header->crc = crc_of(&header->reserved, BLOCK_BYTES - offsetof(struct header, reserved));
    for (unsigned column = 1; column < width; column++)
        memcpy(cells[column] - BLOCK_BYTES, header, BLOCK_BYTES);
}

void stripe_build(const struct log *log, const struct stripe *stripe, const char *data,
                  const char *records, char *fragments)
{
    struct layout layout = {log, stripe, data, records, fragments};

    if (stripe_size(stripe) < LEAST_OFFLOADED)
        build(&layout);
    else
        viola_offload(build, &layout);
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
    err = viola_parallel(shape_width(stripe->shape), write_fragment,
                         &(struct stripe_io){log, stripe, fragments});
    viola_intent_end(log->node, &intent);
    return err;
}
