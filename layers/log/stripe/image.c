/* image.c: reading a stripe back, and restoring each block that fails its CRC from its row. */
#include <inttypes.h>

#include "image.h"

static bool is_valid_stripe(const struct log *log, const struct stripe *stripe)
{
    return stripe->shape.parity <= MOST_PARITY && stripe->omitted < shape_columns(stripe->shape) &&
           stripe->rows <= stripe_most_rows(log, stripe->position, stripe->shape, UINT64_MAX) &&
           stripe->data_bytes <= MOST_BODY_BYTES &&
           stripe->record_bytes <= most_record_bytes(stripe->shape) &&
           stripe_least_rows(stripe) <= stripe->rows && stripe_size(stripe) < log->image_bytes;
}

static bool is_wanted(const struct log *log, const struct header *header,
                      const struct stripe *wanted)
{
    const struct stripe *found = &header->stripe;

    return header->magic == HEADER_MAGIC && header->identity == log->geometry.identity &&
           header->crc ==
               crc_of(&header->reserved, BLOCK_BYTES - offsetof(struct header, reserved)) &&
           found->position == wanted->position &&
           (wanted->stamp ? found->stamp == wanted->stamp : found->birth == wanted->birth) &&
           is_valid_stripe(log, found);
}

/* Sets `slot` to the result of member_with(). A member that is being replaced may leave during the
 * read, so the read is tried again on its successor. */
static int read_role(struct log *log, unsigned role, uint64_t position, uint64_t rows, void *data,
                     int *slot)
{
    int err = VIOLA_GONE;

    for (int tries = 0; err == VIOLA_GONE && tries < 2; tries++) {
        *slot = member_with(log, role, position, rows);
        if (*slot < 0)
            return *slot;
        err = viola_read(viola_member(log->node, (size_t)*slot), data, rows * BLOCK_BYTES,
                         position * BLOCK_BYTES);
    }
    return err;
}

int image_find(struct log *log, struct image *image, void *memory, const struct stripe *wanted)
{
    unsigned unreadable = 0;

    *image = (struct image){log, memory};
    for (unsigned column = 0; column < shape_width(wanted->shape); column++) {
        int err = read_role(log, stripe_role(log, wanted, column), wanted->position, 1, memory,
                            &(int){0});

        if (!err && is_wanted(log, memory, wanted))
            return 0;
        unreadable += err && err != VIOLA_CORRUPT;
    }
    return unreadable > wanted->shape.parity ? -EIO : VIOLA_CORRUPT;
}

int image_find_in_segment(struct log *log, struct image *image, void *memory, uint64_t position)
{
    const struct segment *segment = segment_at(log, position);

    return image_find(log, image, memory,
                      &(struct stripe){position, segment->birth, .shape = segment->shape});
}

char *image_cell(const struct image *image, unsigned column, uint32_t row)
{
    return (char *)image->header + (1 + column * image->count + row - image->first) * BLOCK_BYTES;
}

static uint64_t all_rows(const struct image *image)
{
    return UINT64_MAX >> (64 - image->count) << image->first;
}

static bool is_right(const struct image *image, unsigned column, uint32_t row)
{
    const struct header *header = image->header;
    const char *cell = image_cell(image, column, row);

    return row ? crc_of(cell, BLOCK_BYTES) == header->cells[column * header->stripe.rows + row - 1]
               : memcmp(cell, (const char *)header, BLOCK_BYTES) == 0;
}

static int transfer(const struct image *image, enum viola_op op, unsigned column, uint32_t row,
                    uint32_t count)
{
    return viola_submit(
        viola_member(image->log->node, (size_t)image->slots[column]),
        &(struct viola_request){op, 0, (image->header->stripe.position + row) * BLOCK_BYTES,
                                count * BLOCK_BYTES, image_cell(image, column, row)});
}

static void load_column(struct image *image, unsigned column)
{
    const struct stripe *stripe = &image->header->stripe;
    int err = read_role(image->log, stripe_role(image->log, stripe, column),
                        stripe->position + image->first, image->count,
                        image_cell(image, column, image->first), &image->slots[column]);
    /* One bad sector must not cost the whole fragment. */
    bool reads_by_block = image->slots[column] >= 0 && err && err != VIOLA_GONE && image->count > 1,
         is_unreadable = false;

    for (uint32_t row = image->first; row < image->first + image->count; row++) {
        err = reads_by_block ? transfer(image, VIOLA_READ, column, row, 1) : err;
        is_unreadable |= err && err != VIOLA_CORRUPT;
        image->bad[column] |= err || !is_right(image, column, row) ? viola_bit(row) : 0;
    }
    image->unreadable += is_unreadable;
}

struct columns {
    struct image *image;
    unsigned first;
};

static int load_one_of(void *context, size_t index)
{
    const struct columns *columns = context;

    load_column(columns->image, columns->first + (unsigned)index);
    return 0;
}

static uint64_t bad_columns(const struct image *image, uint32_t row)
{
    uint64_t columns = 0;

    for (unsigned column = 0; column < MOST_ROLES; column++)
        columns |= (image->bad[column] >> row & 1) << column;
    return columns;
}

/* Restores rows that all have the same bad columns. Row 0 is restored from the known header. */
static void restore_rows(struct image *image, uint32_t first, uint32_t end, uint64_t bad)
{
    const struct stripe *stripe = &image->header->stripe;
    bool can_restore = !first || viola_count_bits(bad) <= stripe->shape.parity;
    unsigned data = stripe_columns(stripe), width = stripe_width(stripe);
    size_t length = (end - first) * BLOCK_BYTES;
    char *cells[MOST_ROLES];

    for (unsigned column = 0; column < width; column++)
        cells[column] = image_cell(image, column, first);
    if (first && can_restore) {
        viola_parity_recover(cells, data, (viola_bit(width) - 1) & ~bad, length);
        viola_parity_compute(cells, data, bad >> data ? stripe->shape.parity : 0, length);
    }
    viola_for_each_bit (column, bad) {
        if (!first)
            memcpy(image_cell(image, (unsigned)column, 0), image->header, BLOCK_BYTES);
        for (uint32_t row = first; row < end; row++)
            image->lost[column] |=
                can_restore && is_right(image, (unsigned)column, row) ? 0 : viola_bit(row);
    }
}

static bool has_no_bad_cell(const struct image *image)
{
    for (unsigned column = 0; column < MOST_ROLES; column++)
        if (image->bad[column])
            return false;
    return true;
}

void image_load(struct image *image, uint32_t first, uint32_t count, bool is_thorough)
{
    unsigned width = stripe_width(&image->header->stripe);
    unsigned at_once = is_thorough ? width : stripe_columns(&image->header->stripe);

    *image = (struct image){image->log, image->header, first, count};
    viola_parallel(at_once, load_one_of, &(struct columns){image, 0});
    if (has_no_bad_cell(image))
        return;
    viola_parallel(width - at_once, load_one_of, &(struct columns){image, at_once});
    for (uint32_t row = first, end; row < first + count; row = end) {
        uint64_t bad = bad_columns(image, row);

        for (end = row + 1; row && end < first + count && bad_columns(image, end) == bad;)
            end++;
        if (bad)
            restore_rows(image, row, end, bad);
    }
}

static unsigned count_same_headers(const struct image *image, const char *header)
{
    unsigned count = 0;

    for (unsigned column = 0; column < stripe_width(&image->header->stripe); column++)
        count += memcmp(image_cell(image, column, 0), header, BLOCK_BYTES) == 0;
    return count;
}

/* Rereads the headers that differed, zeroes those that are invalid, and counts the valid ones. */
static unsigned count_valid_headers(struct image *image)
{
    const struct stripe *stripe = &image->header->stripe;
    const struct stripe wanted = {stripe->position, stripe->birth};
    unsigned count = 0;

    for (unsigned column = 0; column < stripe_width(stripe); column++) {
        char *cell = image_cell(image, column, 0);

        if (!(image->bad[column] & 1) ||
            (image->slots[column] >= 0 && transfer(image, VIOLA_READ, column, 0, 1) == 0 &&
             is_wanted(image->log, (const struct header *)cell, &wanted)))
            count++;
        else
            memset(cell, 0, BLOCK_BYTES);
    }
    return count;
}

/* A member that has lost a write may still show an older stripe, which a crash left in this place.
 * That stripe's CRCs are right too, so only a majority of the headers can tell the two apart. */
bool image_load_whole(struct image *image)
{
    const struct stripe *stripe = &image->header->stripe;

    image_load(image, 0, stripe->rows + 1, true);

    unsigned valid = count_valid_headers(image);
    const char *winner = valid ? NULL : (const char *)image->header;
    for (unsigned column = 0; !winner && column < stripe_width(stripe); column++) {
        const char *cell = image_cell(image, column, 0);

        if (((const struct header *)cell)->magic && 2 * count_same_headers(image, cell) > valid)
            winner = cell;
    }
    if (!winner) {
        viola_log(image->log->node, "its members show different stripes at %" PRIu64,
                  stripe->position * BLOCK_BYTES);
        return false;
    }
    if (memcmp(winner, (const char *)image->header, BLOCK_BYTES) != 0) {
        memcpy(image->header, winner, BLOCK_BYTES);
        image_load(image, 0, stripe->rows + 1, true);
    }
    for (unsigned column = 0; column < stripe_width(stripe); column++)
        memcpy(image_cell(image, column, 0), image->header, BLOCK_BYTES);
    return true;
}

/* A repair needs no write intent: a member that misses or tears it is no worse than before. */
void image_repair(struct image *image)
{
    struct log *log = image->log;

    for (unsigned column = 0; column < MOST_ROLES && !viola_is_read_only(log->node); column++) {
        uint64_t rows = image->slots[column] < 0 ? 0 : image->bad[column] & ~image->lost[column];
        uint64_t repaired = 0;

        viola_for_each_bit (row, rows & all_rows(image))
            repaired += transfer(image, VIOLA_WRITE, column, (uint32_t)row, 1) == 0;
        log->repaired += repaired;
        if (repaired)
            viola_log(log->node, "blocks of '%s' were damaged, and are repaired",
                      viola_child_name(viola_member(log->node, (size_t)image->slots[column])));
    }
}

uint64_t image_lost_cells(const struct image *image)
{
    uint64_t count = 0;

    for (unsigned column = 0; column < stripe_columns(&image->header->stripe); column++)
        count += viola_count_bits(image->lost[column]);
    return count;
}

int image_copy(const struct image *image, uint64_t offset, size_t length, void *data)
{
    uint32_t rows = image->header->stripe.rows;

    for (uint64_t done = 0, part; done < length; done += part) {
        uint64_t cell = (offset + done) / BLOCK_BYTES, skip = (offset + done) % BLOCK_BYTES;
        unsigned column = (unsigned)(cell / rows);
        uint32_t row = (uint32_t)(1 + cell % rows);

        part = viola_min(length - done, BLOCK_BYTES - skip);
        if (image->lost[column] & viola_bit(row))
            return VIOLA_CORRUPT;
        if (data)
            memcpy((char *)data + done, image_cell(image, column, row) + skip, part);
    }
    return 0;
}

static bool is_valid_record(const struct stripe *stripe, const struct record *record, size_t room)
{
    if (room < SMALLEST_RECORD || record_size(record) > room || record->span > MOST_SPAN ||
        record->block_count > record->span || record->service >= MOST_SERVICES ||
        ((record->flags & RECORD_CONTINUES) && record_size(record) == room))
        return false;
    for (const struct stored_block *block = record->blocks;
         block < record->blocks + record->block_count; block++)
        if (!block->length || block_length(block) > BLOCK_BYTES ||
            block_offset(block) + block_length(block) > stripe->data_bytes)
            return false;
    return true;
}

int image_copy_records(const struct image *image, char *records)
{
    const struct stripe *stripe = &image->header->stripe;
    int err = image_copy(image, stripe->data_bytes, stripe->record_bytes, records);

    if (err)
        return err;
    for_each_record (record, stripe, records)
        if (!is_valid_record(stripe, record,
                             (size_t)(records + stripe->record_bytes - (const char *)record)))
            return VIOLA_CORRUPT;
    return 0;
}
