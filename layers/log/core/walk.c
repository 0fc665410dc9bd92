/* walk.c: visiting the stripes of a segment, and finding their live blocks. */
#include "space.h"

#define PARALLEL_LOOKUPS 16

int segment_walk(struct log *log, uint32_t index, void *memory,
                 int (*visit)(struct image *image, void *context), void *context)
{
    struct segment *segment = &log->space.segments[index];
    struct image image;
    int err = 0;

    if (!segment_is_in_use(segment))
        return 0;
    segment->holds++;
    for (uint32_t row = 0; !err && row < segment->row.rows && segment_is_in_use(segment);) {
        err = image_find_in_segment(log, &image, memory, segment_start(log, index) + row);
        if (err)
            break;
        err = visit(&image, context);
        row += image.header->stripe.rows + 1;
    }
    space_unhold(log, index);
    return err;
}

struct search {
    struct log *log;
    const struct stripe *stripe;
    const char *records;
    uint16_t *live;
    size_t at;
};

static int ask_services(void *context, size_t unused)
{
    struct search *search = context;
    int err = 0;

    while (!err && search->at < search->stripe->record_bytes) {
        const struct record *record = (const struct record *)(search->records + search->at);
        const struct service_type *type = log_service(search->log, record->service)->type;
        uint16_t *live = &search->live[search->at / SMALLEST_RECORD];
        struct pointer blocks[MOST_SPAN];

        search->at += record_size(record);
        *live = 0;
        record_pointers(search->stripe, record, blocks);
        if (type && record->block_count)
            err = type->find_live(search->log, record, blocks, live);
        err = err == VIOLA_CORRUPT ? 0 : err;
    }
    return err;
}

int stripe_find_live(struct log *log, const struct stripe *stripe, const char *records,
                     uint16_t *live)
{
    return viola_parallel(PARALLEL_LOOKUPS, ask_services,
                          &(struct search){log, stripe, records, live});
}
