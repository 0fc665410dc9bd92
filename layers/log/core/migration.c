/*
 * migration.c: copying a segment's live blocks into cold stripes.
 *
 * A cold stripe is neither hardened nor recovered. It takes effect when the tables point to it, and
 * the old copies stay until that change is durable.
 */
#include "cleaner.h"

#define MOST_RECORDS (MOST_RECORD_BYTES / SMALLEST_RECORD)

struct migration_memory {
    char source[IMAGE_BYTES];
    char body[IMAGE_BYTES];
    char source_records[MOST_RECORD_BYTES];
    char records[MOST_RECORD_BYTES];
    uint64_t old_addresses[MOST_RECORD_BYTES / sizeof(struct stored_block)];
    uint16_t live[MOST_RECORDS]; /* by record_number() in `source_records` */
};

size_t migration_memory_size(void)
{
    return sizeof(struct migration_memory);
}

/* If the only empty segments are held by reads, this waits until a read lets go of one. */
static int take_cold_segment(struct log *log)
{
    while (!log->space.free) {
        int err = space_reclaim(log);

        if (err)
            return err;
        if (log->space.free)
            break;
        if (!log->space.emptied || log->is_closing)
            return -ENOSPC;
        viola_wait(&log->cleaner.wanted, VIOLA_FOREVER);
    }
    log->cleaner.cold = space_take(log);
    log->space.segments[log->cleaner.cold].row =
        (struct segment_row){.birth = viola_random(), .roles = log->members.roles};
    return 0;
}

/* The smallest stripe has a header, and a body for one whole block and its record. */
static bool has_room_for_a_stripe(const struct log *log, const struct segment_row *row)
{
    return row->rows + 1 + viola_divide_up(2, data_columns(log, row->roles)) <=
           log->geometry.segment_rows;
}

void migration_end_cold_segment(struct log *log)
{
    const struct segment_row *row =
        log->cleaner.cold == NO_SEGMENT ? NULL : &log->space.segments[log->cleaner.cold].row;

    if (row && (row->roles != log->members.roles || !has_room_for_a_stripe(log, row))) {
        space_close(log, log->cleaner.cold);
        log->cleaner.cold = NO_SEGMENT;
    }
}

static int open_stripe(struct migration *migration)
{
    struct log *log = migration->log;

    migration_end_cold_segment(log);
    int err = log->cleaner.cold == NO_SEGMENT ? take_cold_segment(log) : 0;
    if (err)
        return err;

    const struct segment_row *row = &log->space.segments[log->cleaner.cold].row;
    uint64_t position = segment_start(log, log->cleaner.cold) + row->rows;
    migration->stripe = (struct stripe){
        position, row->birth, .rows = stripe_most_rows(log, position, row->roles, UINT64_MAX),
        .roles = row->roles, .parity = (uint16_t)log->parity};
    migration->block_count = 0;
    migration->last = NULL;
    return 0;
}

int migration_finish(struct migration *migration)
{
    struct migration_memory *memory = migration->memory;
    struct stripe stripe = migration->stripe;
    struct log *log = migration->log;
    struct viola_lock lock;

    migration->stripe = (struct stripe){0};
    if (!stripe.record_bytes)
        return 0;
    stripe.rows = stripe_least_rows(log, &stripe);
    stripe_build(log, &stripe, memory->body, memory->records, memory->body);
    viola_lock(log->node, &lock, LOCK_COLD_STRIPE, 1, VIOLA_EXCLUSIVE);
    int err = stripe_write(log, &stripe, memory->body);
    if (!err)
        err = stripe_adopt(log, &stripe, memory->records, memory->old_addresses);
    viola_unlock(log->node, &lock);
    log->cleaned += err ? 0 : stripe.data_bytes;
    space_report(log);
    return err;
}

static bool has_room(const struct migration *migration, uint64_t length)
{
    const struct stripe *stripe = &migration->stripe;

    return stripe->rows && stripe->record_bytes + SMALLEST_RECORD <= MOST_RECORD_BYTES &&
           stripe->data_bytes + stripe->record_bytes + length + SMALLEST_RECORD <=
               stripe->rows * data_columns(migration->log, stripe->roles) * BLOCK_BYTES;
}

/* A block that cannot be read stays where it is, since its member may come back. */
static int copy_block(struct migration *migration, const struct image *image,
                      const struct record *source, size_t index, bool follows_last)
{
    struct migration_memory *memory = migration->memory;
    struct stripe *stripe = &migration->stripe;
    struct stored_block block = source->blocks[index];
    uint64_t length = block.length * GRAIN;
    int err = 0;

    while (!err && !has_room(migration, length))
        if (!(err = migration_finish(migration)))
            err = open_stripe(migration);
    if (err ||
        image_copy(image, block.offset * GRAIN, length, memory->body + stripe->data_bytes) < 0) {
        migration->last = NULL;
        return err;
    }
    if (!follows_last || !migration->last) {
        migration->last = (struct record *)(memory->records + stripe->record_bytes);
        *migration->last = (struct record){source->tag + index, source->service};
        stripe->record_bytes += sizeof(struct record);
    }
    memory->old_addresses[migration->block_count++] =
        pointer_to(image->header->stripe.position, image->header->stripe.rows, &block).address;
    block.offset = (uint16_t)(stripe->data_bytes / GRAIN);
    migration->last->blocks[migration->last->block_count++] = block;
    migration->last->span++;
    stripe->record_bytes += sizeof(block);
    stripe->data_bytes += (uint32_t)length;
    return 0;
}

static int drain_stripe(struct image *image, void *context)
{
    struct migration *migration = context;
    struct migration_memory *memory = migration->memory;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = migration->log;

    if (log->is_closing)
        return -ECANCELED;
    image_load(image, 1, stripe->rows, false);
    if (image->unreadable > log->parity && image_lost_cells(image))
        migration->read_error = -EIO;
    if (image_copy_records(image, memory->source_records) < 0)
        return 0;

    int err = stripe_find_live(log, stripe, memory->source_records, memory->live);
    for_each_record (record, stripe, memory->source_records) {
        uint64_t live = memory->live[record_number(record, memory->source_records)];

        viola_for_each_bit (index, live)
            err = err ? err
                      : copy_block(migration, image, record, index, live << 1 & viola_bit(index));
    }
    cleaner_earn(log, migration->gain * (stripe->rows + 1) / log->geometry.segment_rows);
    return err;
}

int migration_drain(struct migration *migration, uint32_t index)
{
    struct log *log = migration->log;
    uint64_t live = log->space.segments[index].row.live;

    migration->gain = log->space.payload - viola_min(live, log->space.payload);
    int err = segment_walk(log, index, migration->memory->source, drain_stripe, migration);
    return err == VIOLA_CORRUPT ? 0 : err;
}
