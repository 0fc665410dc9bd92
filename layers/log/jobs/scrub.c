/* scrub.c: reading and repairing every stripe in use, and checking the counts of live bytes. */
#include <inttypes.h>

#include "../core/cleaner.h"
#include "jobs.h"

struct scrub_memory {
    char records[MOST_RECORD_BYTES];
    uint16_t live[MOST_RECORD_BYTES / SMALLEST_RECORD];
    _Alignas(BLOCK_BYTES) char image[];
};

struct scrub {
    struct log *log;
    struct scrub_memory *memory;
    uint64_t live;     /* charged bytes found in this segment */
    bool is_uncertain; /* `live` may have missed some blocks */
};

static int scrub_stripe(struct image *image, void *context)
{
    struct scrub *scrub = context;
    struct scrub_memory *memory = scrub->memory;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = scrub->log;

    if (!image_load_whole(image)) {
        log->damaged += stripe->rows;
        scrub->is_uncertain = true;
        return 0;
    }
    image_repair(image);
    if (image_copy_records(image, memory->records) < 0) {
        log->damaged += image_lost_cells(image);
        scrub->is_uncertain = true;
        return 0;
    }

    int err = stripe_find_live(log, stripe, memory->records, memory->live);
    if (err)
        return err;
    for_each_record (record, stripe, memory->records) {
        const struct service_type *type = log_service(log, record->service)->type;

        viola_for_each_bit (index, memory->live[record_number(record, memory->records)]) {
            const struct stored_block *block = &record->blocks[index];

            scrub->live += charge_for(block_length(block));
            if (image_copy(image, block_offset(block), block_length(block), NULL) == 0)
                continue;
            log->damaged++;
            if (type)
                type->report_lost(log, record->service, record->tag + index);
        }
    }
    return 0;
}

/* The segment's count agrees with the tables only while no update is in progress. */
static uint64_t settled_live(struct log *log, const struct segment *segment)
{
    struct viola_lock lock;

    viola_lock(log->node, &lock, LOCK_TABLES, 1, VIOLA_SHARED);
    viola_unlock(log->node, &lock);
    return segment->live;
}

/* The segment is in use. Returns -EUCLEAN if its live blocks do not add up to its count. */
static int scrub_segment(struct log *log, uint32_t index)
{
    struct segment *segment = &log->space.segments[index];

    segment->holds++;

    struct scrub scrub = {log,
                          viola_buffer_get(log->node, sizeof(*scrub.memory) + log->image_bytes),
                          .is_uncertain = segment->state != SEGMENT_CLOSED};
    uint64_t live = segment->live;
    int err = segment_walk(log, index, scrub.memory->image, scrub_stripe, &scrub);
    viola_buffer_put(scrub.memory);
    if (!err && !scrub.is_uncertain && scrub.live != live && settled_live(log, segment) == live)
        err = -EUCLEAN;
    space_unhold(log, index);
    log->damaged += err == VIOLA_CORRUPT;
    return err == VIOLA_CORRUPT ? 0 : err;
}

struct scrub_job {
    struct viola_sweep sweep;
    uint64_t repaired_before;
    int first_error; /* reported at the end, so that one segment does not stop the scrub */
};

static int scrub_step(struct viola_sweep *sweep)
{
    struct scrub_job *scrub = (struct scrub_job *)sweep;
    int err = scrub_segment(viola_state(sweep->node), (uint32_t)(sweep->offset / sweep->unit));

    scrub->first_error = scrub->first_error ? scrub->first_error : err;
    sweep->offset += sweep->unit;
    return 0;
}

static int finish_scrub(struct viola_sweep *sweep)
{
    struct log *log = viola_state(sweep->node);

    cleaner_retry_stuck(log);
    viola_log(log->node,
              "the scrub has ended; it made %" PRIu64 " repairs, and %" PRIu64
              " blocks are beyond repair",
              log->repaired - ((struct scrub_job *)sweep)->repaired_before, log->damaged);
    space_report_health(log);
    reshape_start(log);
    return 0;
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    struct scrub_job scrub = {segment_sweep(log, job), log->repaired};
    int err = log_replay_all(log);

    scrub.sweep.step = scrub_step;
    scrub.sweep.finish = finish_scrub;
    if (!err)
        err = viola_scrub(&scrub.sweep, &log->damaged);
    return scrub.first_error ? scrub.first_error : err;
}
