/*
 * stripe.c: the shape of a stripe, and how it is written.
 *
 * The body fills the data columns one after the other. Every column, parity too, is a fragment on a
 * member of its own, and starts with the same header.
 */
#include <string.h>

#include "stripe.h"

#define LEAST_OFFLOADED (512 * VIOLA_KIB)

uint32_t stripe_most_rows(const struct log *log, uint64_t position, uint64_t roles, uint64_t bytes)
{
    uint64_t left = log->geometry.segment_rows - position % log->geometry.segment_rows - 1;
    uint64_t fitting = viola_min(bytes, MOST_BODY_BYTES) / BLOCK_BYTES / data_columns(log, roles);

    return (uint32_t)viola_min(viola_min(left, fitting), MOST_ROWS);
}

uint32_t stripe_least_rows(const struct log *log, const struct stripe *stripe)
{
    return (uint32_t)viola_divide_up(viola_max(stripe->data_bytes + stripe->record_bytes, 1),
                                     data_columns(log, stripe->roles) * BLOCK_BYTES);
}

unsigned stripe_role(const struct log *log, const struct stripe *stripe, unsigned column)
{
    uint64_t turn = stripe->position / viola_min(log->geometry.segment_rows, MOST_ROWS + 1);
    unsigned roles = stripe->roles;

    for (uint64_t skip = (column + turn) % viola_count_bits(roles); skip; skip--)
        roles &= roles - 1;
    return viola_lowest_bit(roles);
}

/* Copies what a piece of the body has in common with a column that starts at `start` of it. */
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

/* Blocks that fill a cell have their CRC already. Zero is for the others. */
static void take_known_crcs(struct header *header, const char *records)
{
    for_each_record (record, &header->stripe, records)
        for (const struct stored_block *block = record->blocks;
             block < record->blocks + record->block_count; block++)
            if (block->length * GRAIN == BLOCK_BYTES && block->offset * GRAIN % BLOCK_BYTES == 0)
                header->cells[block->offset * GRAIN / BLOCK_BYTES] = block->crc;
}

struct building {
    const struct log *log;
    const struct stripe *stripe;
    const char *data, *records;
    char *fragments;
};

static void build(void *context)
{
    const struct building *building = context;
    const struct log *log = building->log;
    const struct stripe *stripe = building->stripe;
    const char *data = building->data, *records = building->records;
    char *fragments = building->fragments;
    unsigned width = viola_count_bits(stripe->roles), columns = data_columns(log, stripe->roles);
    uint64_t length = stripe->rows * BLOCK_BYTES, end = stripe->data_bytes + stripe->record_bytes;
    struct header *header = (struct header *)fragments;
    void *cells[MOST_ROLES];

    /* From the last, since each moves up. */
    for (unsigned column = width; column-- > 0;) {
        char *own = cells[column] = fragments + column * (length + BLOCK_BYTES) + BLOCK_BYTES;

        if (column >= columns)
            continue;
        place(own, column * length, length, data, 0, stripe->data_bytes);
        place(own, column * length, length, records, stripe->data_bytes, stripe->record_bytes);
        place(own, column * length, length, NULL, end, MOST_BODY_BYTES);
    }
    parity_compute(columns, stripe->parity, length, cells);

    memset(header, 0, BLOCK_BYTES);
    header->magic = HEADER_MAGIC;
    header->identity = log->geometry.identity;
    header->stripe = *stripe;
    take_known_crcs(header, records);
    for (size_t cell = 0; cell < (size_t)width * stripe->rows; cell++)
        if (!header->cells[cell])
            header->cells[cell] =
                crc_of((char *)cells[cell / stripe->rows] + cell % stripe->rows * BLOCK_BYTES,
                       BLOCK_BYTES);
    header->crc = crc_of(&header->reserved, BLOCK_BYTES - offsetof(struct header, reserved));
    for (unsigned column = 1; column < width; column++)
        memcpy((char *)cells[column] - BLOCK_BYTES, header, BLOCK_BYTES);
}

void stripe_build(const struct log *log, const struct stripe *stripe, const char *data,
                  const char *records, char *fragments)
{
    struct building building = {log, stripe, data, records, fragments};

    if (stripe_size(stripe) < LEAST_OFFLOADED)
        build(&building);
    else
        viola_offload(build, &building);
}

struct delivery {
    struct log *log;
    const struct stripe *stripe;
    const char *fragments;
};

static int write_fragment(void *context, size_t column)
{
    const struct delivery *delivery = context;
    struct log *log = delivery->log;
    uint64_t length = (delivery->stripe->rows + 1) * BLOCK_BYTES;
    unsigned role = stripe_role(log, delivery->stripe, (unsigned)column);

    viola_for_each_bit (slot, log->members.slots_of_role[role]) {
        int err = viola_write(viola_member(log->node, slot), delivery->fragments + column * length,
                              length, delivery->stripe->position * BLOCK_BYTES, 0);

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
    err = viola_parallel(viola_count_bits(stripe->roles), write_fragment,
                         &(struct delivery){log, stripe, fragments});
    viola_intent_end(log->node, &intent);
    return err;
}
