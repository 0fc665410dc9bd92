/* walk.c: visiting the segments that are in use, their stripes, and their live blocks. */
#include "space.h"

#define PARALLEL_LOOKUPS 16
#define SEGMENTS_AT_ONCE 1024 /* that one call of is_used() looks at */

static uint64_t swept_size(struct viola_node *node)
{
    const struct log *log = viola_state(node);

    return log->space.count * log->segment;
}

static int is_used(struct viola_node *node, uint64_t first, uint64_t *end)
{
    const struct segment *segments = ((const struct log *)viola_state(node))->space.segments;
    uint64_t limit = viola_min(*end, first + SEGMENTS_AT_ONCE);
    bool is_in_use = segment_is_in_use(&segments[first]);

    for (*end = first + 1; *end < limit && segment_is_in_use(&segments[*end]) == is_in_use;)
        ++*end;
    return is_in_use;
}

struct viola_sweep segment_sweep(struct log *log, struct viola_job *job)
{
    return (struct viola_sweep){log->node, job, log->segment, swept_size, is_used};
}

/* Finds the stripe at `row`. If all of its headers are damaged, this moves `row` on to the next
 * stripe and sets `has_gap`, so that the damage does not cost the rest of the segment. */
static int find_next(struct log *log, uint32_t index, uint32_t *row, struct image *image,
                     void *memory, bool *has_gap)
{
    uint64_t start = segment_start(log, index);
    uint64_t end = viola_min(log->space.segments[index].rows, *row + NARROW_ROWS + 2);
    int err = image_find_in_segment(log, image, memory, start + *row);

    /* Reads that failed get a second chance. */
    for (uint32_t at = *row + (err != -EIO); err && at < end; at++) {
        if ((err = image_find_in_segment(log, image, memory, start + at)))
            continue;
        *has_gap |= at > *row;
        *row = at;
    }
    return err;
}

int segment_walk_from(struct log *log, uint32_t index, uint32_t *row, void *memory,
                      int (*visit)(struct image *image, void *context), void *context)
{
    struct segment *segment = &log->space.segments[index];
    struct image image;
    bool has_gap = false;
    int err = 0;

    if (!segment_is_in_use(segment))
        return 0;
    segment->holds++;
    while (!err && *row < segment->rows && segment_is_in_use(segment)) {
        err = find_next(log, index, row, &image, memory, &has_gap);
        if (!err && !(err = visit(&image, context)))
            *row += image.header->stripe.rows + 1;
    }
    space_unhold(log, index);
    return !err && has_gap ? VIOLA_CORRUPT : err;
}

int segment_walk(struct log *log, uint32_t index, void *memory,
                 int (*visit)(struct image *image, void *context), void *context)
{
    return segment_walk_from(log, index, &(uint32_t){0}, memory, visit, context);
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
