/*
 * migration.c: copying a segment's live blocks into cold stripes.
 *
 * A cold stripe is neither hardened nor recovered. It takes effect when the tables point to it, and
 * the old copies stay until that change is durable.
 */
#include <inttypes.h>

#include "cleaner.h"

#define MOST_RECORDS (MOST_RECORD_BYTES / SMALLEST_RECORD)
#define TURN_BYTES (8 * VIOLA_MIB) /* that a migration reads before it lets another run */
#define PAUSED 1

struct migration_memory {
    char source_records[MOST_RECORD_BYTES];
    char records[MOST_RECORD_BYTES];
    struct origin origins[MOST_RECORD_BYTES / sizeof(struct stored_block)];
    uint16_t live[MOST_RECORDS]; /* by record_number() in `source_records` */
    /* The cold stripe, and then the image of the stripe that is being drained. */
    _Alignas(BLOCK_BYTES) char body[];
};

size_t migration_memory_size(const struct log *log)
{
    return sizeof(struct migration_memory) + 2 * log->image_bytes;
}

/* A block need not be copied once its segment is empty. */
static bool source_is_gone(const struct migration *migration)
{
    return migration->source && !segment_is_in_use(migration->source);
}

/* If the only empty segments are held by reads, this waits until a read lets go of one. It returns
 * without a segment if that is the source, which the migration itself holds. */
static int take_cold_segment(struct migration *migration)
{
    struct log *log = migration->log;
    uint32_t index = NO_SEGMENT;

    if (!migration->is_cleaning && !space_spares_a_segment(log, free_or_emptied(&log->space)))
        return -EAGAIN;
    while (!source_is_gone(migration)) {
        int err = log->space.free ? 0 : space_reclaim(log);

        if (err)
            return err;
        if ((index = space_take(log)) != NO_SEGMENT)
            break;
        if (!log->space.emptied || log->is_closing)
            return -ENOSPC;
        if (!source_is_gone(migration))
            viola_wait(&log->cleaner.wanted, VIOLA_FOREVER);
    }
    if (index != NO_SEGMENT)
        log->space.segments[index].birth = viola_random();
    log->cleaner.cold = index;
    return 0;
}

/* The smallest stripe has a header, and a body for one whole block and its record. */
static bool has_room_for_a_stripe(const struct log *log, const struct segment *segment)
{
    unsigned columns = shape_columns(segment->shape);

    return columns && segment->rows + 1 + viola_divide_up(2, columns) <= log->geometry.segment_rows;
}

/* Closes the cold segment if it is full, or if it is misshapen and a better one is free. */
static void end_cold_segment(struct log *log)
{
    const struct segment *segment =
        log->cleaner.cold == NO_SEGMENT ? NULL : &log->space.segments[log->cleaner.cold];

    if (segment && ((segment_is_misshapen(segment) && log->space.free) ||
                    !has_room_for_a_stripe(log, segment))) {
        space_close(log, log->cleaner.cold);
        log->cleaner.cold = NO_SEGMENT;
    }
}

static int open_stripe(struct migration *migration)
{
    struct log *log = migration->log;

    end_cold_segment(log);
    int err = log->cleaner.cold == NO_SEGMENT ? take_cold_segment(migration) : 0;
    if (err || log->cleaner.cold == NO_SEGMENT)
        return err;

    const struct segment *segment = &log->space.segments[log->cleaner.cold];
    uint64_t position = segment_start(log, log->cleaner.cold) + segment->rows;
    migration->stripe =
        (struct stripe){position, segment->birth,
                        .rows = stripe_most_rows(log, position, segment->shape, UINT64_MAX),
                        .shape = segment->shape};
    migration->block_count = 0;
    migration->last = NULL;
    return 0;
}

/* Writes the cold stripe that is being filled, and points the tables to it. */
static int finish_stripe(struct migration *migration)
{
    struct migration_memory *memory = migration->memory;
    struct stripe stripe = migration->stripe;
    struct log *log = migration->log;
    struct viola_lock lock;

    migration->stripe = (struct stripe){0};
    if (!stripe.record_bytes)
        return 0;
    stripe.rows = stripe_least_rows(&stripe);
    stripe_build(log, &stripe, memory->body, memory->records, memory->body);
    viola_lock(log->node, &lock, LOCK_COLD_STRIPE, 1, VIOLA_EXCLUSIVE);
    int err = stripe_write(log, &stripe, memory->body);
    if (!err)
        err = stripe_adopt(log, &stripe, memory->records, memory->origins);
    viola_unlock(log->node, &lock);
    log->cleaned += err || migration->is_ordering ? 0 : stripe.data_bytes;
    space_report(log);
    return err;
}

static bool has_room(const struct migration *migration, uint64_t length)
{
    const struct stripe *stripe = &migration->stripe;

    return stripe->rows &&
           stripe->record_bytes + SMALLEST_RECORD <= most_record_bytes(stripe->shape) &&
           stripe->data_bytes + stripe->record_bytes + length + SMALLEST_RECORD <=
               body_bytes(stripe->shape, stripe->rows);
}

static int make_room(struct migration *migration, uint64_t length)
{
    int err = 0;

    while (!err && !source_is_gone(migration) && !has_room(migration, length))
        if (!(err = finish_stripe(migration)))
            err = open_stripe(migration);
    return err;
}

/* Takes in the block whose bytes the caller has put at the end of the stripe's data. */
static void record_block(struct migration *migration, uint16_t service, uint64_t tag,
                         struct origin origin, uint32_t crc, bool follows_last)
{
    struct migration_memory *memory = migration->memory;
    struct stripe *stripe = &migration->stripe;
    uint64_t length = address_length(origin.address);

    if (!follows_last || !migration->last) {
        migration->last = (struct record *)(memory->records + stripe->record_bytes);
        *migration->last = (struct record){tag, service};
        stripe->record_bytes += sizeof(struct record);
    }
    memory->origins[migration->block_count++] = origin;
    migration->last->blocks[migration->last->block_count++] =
        block_at(crc, stripe->data_bytes, length);
    migration->last->span++;
    stripe->record_bytes += sizeof(struct stored_block);
    stripe->data_bytes += (uint32_t)length;
}

int migration_add(struct migration *migration, uint16_t service, uint64_t tag, struct origin origin,
                  uint32_t crc, const void *stored, bool follows_last)
{
    uint64_t length = address_length(origin.address);
    int err = make_room(migration, length);

    migration->is_ordering = true;
    if (err)
        return err;
    memcpy(migration->memory->body + migration->stripe.data_bytes, stored, length);
    record_block(migration, service, tag, origin, crc, follows_last);
    return 0;
}

/* A block that cannot be read stays where it is, since its member may come back. */
static int copy_block(struct migration *migration, const struct image *image,
                      const struct record *source, size_t index, bool follows_last)
{
    const struct stripe *from = &image->header->stripe;
    const struct stored_block *block = &source->blocks[index];
    int err = make_room(migration, block_length(block));

    if (err || source_is_gone(migration) ||
        image_copy(image, block_offset(block), block_length(block),
                   migration->memory->body + migration->stripe.data_bytes) < 0) {
        migration->last = NULL;
        return err;
    }

    struct origin origin = {pointer_to(from->position, from->rows, block).address, from->birth};
    record_block(migration, source->service, source->tag + index, origin, block->crc, follows_last);
    return 0;
}

/* The cleaner gives way to a job only while that leaves enough space for the services. */
bool migration_should_pause(const struct migration *migration)
{
    const struct log *log = migration->log;

    return migration->read_bytes >= TURN_BYTES &&
           (!migration->is_cleaning ||
            (log->cleaner.waiting && space_spares_a_segment(log, free_or_emptied(&log->space))));
}

static int drain_stripe(struct image *image, void *context)
{
    struct migration *migration = context;
    struct migration_memory *memory = migration->memory;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = migration->log;

    if (log->is_closing)
        return -ECANCELED;
    if (migration_should_pause(migration))
        return PAUSED;
    image_load(image, 1, stripe->rows, false);
    migration->read_bytes += stripe_size(stripe);
    if (image_is_unreadable(image) && image_lost_cells(image))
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
    if (migration->is_cleaning)
        cleaner_earn(log, migration->gain * (stripe->rows + 1U) / log->geometry.segment_rows);
    return err;
}

uint32_t drain_paused_in(const struct log *log, const struct drain *drain)
{
    const struct segment *segment = &log->space.segments[drain->index];

    return drain->row && segment->birth == drain->birth && segment_can_be_drained(segment)
               ? drain->index
               : NO_SEGMENT;
}

int migration_drain(struct migration *migration, uint32_t index, struct drain *drain)
{
    struct log *log = migration->log;
    struct segment *segment = &log->space.segments[index];
    uint64_t payload = segment_payload(log, segment);

    if (drain_paused_in(log, drain) != index)
        *drain = (struct drain){index, 0, segment->birth};
    migration->source = segment;
    migration->gain = payload - viola_min(segment->live, payload);

    int result =
        segment_walk_from(log, index, &drain->row, migration->memory->body + log->image_bytes,
                          drain_stripe, migration);
    migration->source = NULL;
    if (result && result != VIOLA_CORRUPT)
        return result == PAUSED ? 0 : result;
    segment->is_drained = true;
    drain->row = 0;
    return 0;
}

void migration_begin(struct log *log, struct migration *migration, bool is_cleaning)
{
    *migration = (struct migration){log, is_cleaning};
    log->cleaner.waiting++;
    viola_lock(log->node, &migration->lock, LOCK_MIGRATION, 1, VIOLA_EXCLUSIVE);
    log->cleaner.waiting--;
    migration->memory = viola_buffer_get(log->node, migration_memory_size(log));
    end_cold_segment(log);
}

/* A segment that has been drained and is not empty has blocks that could not be read. */
static void note_stuck(struct log *log, bool has_ended_well)
{
    for (uint32_t index = 0; index < log->space.count; index++) {
        struct segment *segment = &log->space.segments[index];
        bool is_stuck = has_ended_well && segment->is_drained && segment->state == SEGMENT_CLOSED;

        if (is_stuck)
            viola_log(log->node,
                      "the segment at %" PRIu64 " of its members has blocks that cannot be read, "
                      "and is in use until they are overwritten or trimmed",
                      segment_start(log, index) * BLOCK_BYTES);
        segment->is_stuck |= is_stuck;
        segment->is_drained = false;
    }
}

int migration_end(struct migration *migration, int err)
{
    int failure = err && err != -EAGAIN ? err : finish_stripe(migration);

    viola_buffer_put(migration->memory);
    note_stuck(migration->log, !failure);
    viola_unlock(migration->log->node, &migration->lock);
    return failure ? failure : err;
}
