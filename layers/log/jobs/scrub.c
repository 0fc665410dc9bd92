/* scrub.c: reading and repairing every stripe that is in use, and checking the accounts. */
#include <inttypes.h>

#include "../core/cleaner.h"
#include "jobs.h"

#define DAMAGED "damaged"

struct scrub_memory {
    char image[IMAGE_BYTES];
    char records[MOST_RECORD_BYTES];
    uint16_t live[MOST_RECORD_BYTES / SMALLEST_RECORD];
};

struct scrub {
    struct log *log;
    struct scrub_memory *memory;
    uint64_t live;     /* found in this segment */
    bool is_uncertain; /* so that may not be all */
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
    for (size_t at = 0; !err && at < stripe->record_bytes;) {
        const struct record *record = (const struct record *)(memory->records + at);

        viola_for_each_bit (index, memory->live[at / SMALLEST_RECORD]) {
            const struct stored_block *block = &record->blocks[index];

            scrub->live += charge_for(block->length * GRAIN);
            if (image_copy(image, block->offset * GRAIN, block->length * GRAIN, NULL) == 0)
                continue;
            log->damaged++;
            if (log_service(log, record->service)->type)
                log_service(log, record->service)
                    ->type->report_lost(log, record->service, record->tag + index);
        }
        at += record_size(record);
    }
    return err;
}

/* The tables agree with the accounts whenever no update is in progress. */
static uint64_t settled_live(struct log *log, const struct segment *segment)
{
    struct viola_lock lock;

    viola_lock(log->node, &lock, LOCK_TABLES, 1, VIOLA_SHARED);
    viola_unlock(log->node, &lock);
    return segment->row.live;
}

/* -EUCLEAN if what lives in it is not what the accounts say. */
static int scrub_segment(struct log *log, uint32_t index)
{
    struct segment *segment = &log->space.segments[index];

    if (!segment_is_in_use(segment))
        return 0;
    segment->holds++;

    struct scrub scrub = {log, viola_buffer_get(log->node, sizeof(*scrub.memory)),
                          .is_uncertain = segment->state != SEGMENT_CLOSED};
    uint64_t live = segment->row.live;
    int err = segment_walk(log, index, scrub.memory->image, scrub_stripe, &scrub);
    viola_buffer_put(scrub.memory);
    if (!err && !scrub.is_uncertain && scrub.live != live && settled_live(log, segment) == live)
        err = -EUCLEAN;
    space_unhold(log, index);
    log->damaged += err == VIOLA_CORRUPT;
    return err == VIOLA_CORRUPT ? 0 : err;
}

static void report_verdict(const struct log *log)
{
    if (!log->damaged) {
        viola_set_healthy(log->node);
        return;
    }
    viola_set_degraded(log->node, "its last scrub found %" PRIu64 " blocks beyond repair",
                       log->damaged);
    viola_set_advice(log->node, "reads of those blocks fail",
                     "write them again from a backup, then run: violactl scrub %s",
                     viola_name(log->node));
}

void scrub_load_result(struct log *log)
{
    viola_get_object(log->node, DAMAGED, &log->damaged, sizeof(log->damaged));
    report_verdict(log);
    /* The damage may have been overwritten since, or may have been a passing fault. */
    if (log->damaged && !viola_is_read_only(log->node))
        viola_job_start(log->node, "scrub", scrub_run);
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    uint64_t repaired = log->repaired, segment_bytes = log->geometry.segment_rows * BLOCK_BYTES;
    int err = log_replay_all(log), verdict = 0;

    log->damaged = 0;
    if (err || (err = viola_scrub_metadata(node, job, &log->damaged)))
        return err;
    for (uint32_t index = 0; index < log->space.count; index++) {
        err = scrub_segment(log, index);
        verdict = verdict ? verdict : err;
        if (!viola_job_progress(job, index * segment_bytes, log->space.count * segment_bytes))
            return 0;
    }
    cleaner_retry_stuck(log);
    viola_log(node,
              "the scrub has ended; it made %" PRIu64 " repairs, and %" PRIu64
              " blocks are beyond repair",
              log->repaired - repaired, log->damaged);
    report_verdict(log);
    err = viola_save_object(node, DAMAGED, &log->damaged, sizeof(log->damaged), 0);
    err = err ? err : viola_sync(node);
    return verdict ? verdict : err;
}
