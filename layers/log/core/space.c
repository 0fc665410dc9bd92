/*
 * space.c: the states of segments, and how much data the log admits.
 *
 * The capacity is 90% of the segments that remain after the open ones and the cleaner's share. So
 * when free segments are short, there is always a segment whose cleaning gains space.
 */
#include <inttypes.h>
#include <stdlib.h>

#include "cleaner.h"

#define MOST_SEGMENTS (UINT32_C(1) << 17)
#define SMALLEST_SEGMENT (128 * VIOLA_KIB)
#define USUAL_SEGMENT VIOLA_MIB
#define FEW_SEGMENTS 256
#define MANY_SEGMENTS 16384 /* far enough below MOST_SEGMENTS for the members to grow */
#define OPEN_SEGMENTS 3     /* the hot one, the next hot one, and the cold one */
#define LEAST_SLACK 4
#define MOST_SLACK 128
#define FEWEST_SEGMENTS (CLEANER_RESERVE + LEAST_SLACK + OPEN_SEGMENTS + 2)

/* Pending records must leave this many table pages free, plus those for the segments' rows. */
#define TABLE_RESERVE 96
#define SEGMENTS_PER_PAGE 48

int space_choose_geometry(struct viola_node *node, struct geometry *geometry)
{
    uint64_t size = viola_common_size(node), bytes = SMALLEST_SEGMENT;

    while (size / bytes > MANY_SEGMENTS ||
           (bytes < USUAL_SEGMENT && size / bytes > 2 * FEW_SEGMENTS))
        bytes *= 2;
    *geometry = (struct geometry){viola_random(), bytes / BLOCK_BYTES};
    if (size / bytes >= FEWEST_SEGMENTS)
        return 0;
    return viola_fail(node, ENOSPC,
                      "its smallest child is too small: it needs %" PRIu64 " KiB more",
                      viola_divide_up(FEWEST_SEGMENTS * bytes - size, VIOLA_KIB));
}

bool space_geometry_is_possible(const struct geometry *geometry)
{
    return geometry->segment_rows >= SMALLEST_SEGMENT / BLOCK_BYTES &&
           geometry->segment_rows <= UINT32_MAX && viola_count_bits(geometry->segment_rows) == 1;
}

/* Each stripe has a row of headers, and may leave a block unused. */
static uint64_t payload_for(const struct log *log, uint64_t roles)
{
    uint64_t rows = log->geometry.segment_rows;
    uint64_t stripes = viola_divide_up(rows, stripe_most_rows(log, 0, roles, UINT64_MAX) + 1);

    return (rows - stripes - 1) * data_columns(log, roles) * BLOCK_BYTES -
           stripes * charge_for(BLOCK_BYTES);
}

uint64_t space_capacity(const struct log *log, uint64_t roles)
{
    return (log->space.count - log->space.goal - OPEN_SEGMENTS) * payload_for(log, roles) / 10 * 9;
}

void space_measure(struct log *log)
{
    struct space *space = &log->space;
    uint32_t slack = (uint32_t)viola_min(viola_max(space->count / 32, LEAST_SLACK), MOST_SLACK);

    space->low = CLEANER_RESERVE + slack / 2;
    space->goal = CLEANER_RESERVE + slack;
    space->payload = payload_for(log, log->members.roles);
    log->capacity = space_capacity(log, log->members.roles);
    space_report(log);
}

/* Overwrites get a margin, since new data may compress less well than the old. */
bool space_admits(const struct log *log, uint64_t growth, bool has_new_blocks)
{
    return log->space.usage.charged + growth <=
           log->capacity + (has_new_blocks ? 0 : log->capacity / 32);
}

uint64_t log_table_room(struct log *log)
{
    uint64_t room = viola_table_room(log->node);

    return room - viola_min(room, TABLE_RESERVE + log->space.count / SEGMENTS_PER_PAGE);
}

static double ratio(uint64_t amount, uint64_t base)
{
    return base ? (double)amount / (double)base : 1;
}

void space_report_usage(struct log *log)
{
    const struct usage *usage = &log->space.usage;

    log->live = usage->charged;
    log->free = log->capacity - viola_min(log->capacity, log->live);
    viola_set_fullness(log->node, log->live, log->capacity);
    log->compression_ratio =
        ratio(usage->blocks * BLOCK_BYTES, log->live - usage->blocks * SMALLEST_RECORD);
}

void space_report(struct log *log)
{
    const struct space *space = &log->space;
    uint64_t taken = (space->count - space->free - space->emptied) * space->payload;

    space_report_usage(log);
    log->dead = taken - viola_min(taken, log->live);
    log->map_room = log_table_room(log) * BLOCK_BYTES;
    log->write_amplification = ratio(log->written_bytes, log->appended_bytes);
}

static uint32_t segments_offered(const struct log *log)
{
    uint64_t positions = viola_min(viola_common_size(log->node) / BLOCK_BYTES, MOST_POSITIONS);

    return (uint32_t)viola_min(positions / log->geometry.segment_rows, MOST_SEGMENTS);
}

static int refuse_shrinking(const struct log *log)
{
    return viola_fail(log->node, EBUSY, "it already uses the space that a child has lost");
}

/* Members shrink only when the `apply` that grew them is rolled back. */
int space_resize(struct log *log)
{
    struct space *space = &log->space;
    uint32_t count = segments_offered(log);

    for (uint32_t index = count; index < space->count; index++)
        if (space->segments[index].state != SEGMENT_FREE)
            return refuse_shrinking(log);
    space->free += count - space->count;
    space->count = count;
    space_measure(log);
    return 0;
}

int space_load(struct log *log)
{
    struct space *space = &log->space;
    struct segment_row row;
    int err;

    /* Only the pages of this array that are touched take memory. */
    space->segments = calloc(MOST_SEGMENTS, sizeof(*space->segments));
    space->count = segments_offered(log);
    if (!space->segments)
        return -ENOMEM;
    for (uint64_t index = 0; !(err = viola_seek(log->node, TABLE_SEGMENTS, &index, NULL, &row));
         index++) {
        if (index >= MOST_SEGMENTS)
            return VIOLA_CORRUPT;
        if (index < space->count)
            space->segments[index].row = row;
        else if (row.live)
            return refuse_shrinking(log);
    }
    return err == -ENOENT ? 0 : err;
}

/* Recovery reopens the emptiest cold segment. Otherwise repeated crashes could leave many of them
 * half empty, and use up the cleaner's reserve. */
static bool suits_cleaner(const struct log *log, const struct segment *segment)
{
    uint32_t chosen = log->cleaner.cold;

    return segment->row.is_cold && segment->row.roles == log->members.roles &&
           segment->row.rows + 1 < log->geometry.segment_rows &&
           (chosen == NO_SEGMENT || segment->row.rows < log->space.segments[chosen].row.rows);
}

void space_set_states(struct log *log)
{
    struct space *space = &log->space;
    uint32_t hot = segment_of(log, log->cursor.position);

    space->free = space->emptied = 0;
    space->next = hot;
    log->cleaner.cold = NO_SEGMENT;
    for (uint32_t index = 0; index < space->count; index++) {
        struct segment *segment = &space->segments[index];

        segment->state = index == hot        ? SEGMENT_OPEN
                         : segment->row.live ? SEGMENT_CLOSED
                                             : SEGMENT_FREE;
        space->free += segment->state == SEGMENT_FREE;
        if (segment->state == SEGMENT_CLOSED && suits_cleaner(log, segment))
            log->cleaner.cold = index;
    }
    if (log->cleaner.cold != NO_SEGMENT)
        space->segments[log->cleaner.cold].state = SEGMENT_OPEN;
    if (log->cursor.position == segment_start(log, hot))
        space->segments[hot].row = (struct segment_row){0};
}

/* Segments are taken in order, so that neighbours share the store's write intents. */
uint32_t space_take(struct log *log)
{
    struct space *space = &log->space;

    assert(space->free);
    do
        space->next = (space->next + 1) % space->count;
    while (space->segments[space->next].state != SEGMENT_FREE);
    space->segments[space->next] = (struct segment){.state = SEGMENT_OPEN};
    space->free--;
    cleaner_wake(log);
    return space->next;
}

void space_add_live(struct log *log, uint32_t index, int64_t charges)
{
    struct segment *segment = &log->space.segments[index];

    segment->row.live += (uint64_t)charges;
    if (segment->row.live || segment->state != SEGMENT_CLOSED)
        return;
    segment->state = SEGMENT_EMPTIED;
    log->space.emptied++;
    cleaner_wake(log);
}

void space_close(struct log *log, uint32_t index)
{
    log->space.segments[index].state = SEGMENT_CLOSED;
    space_add_live(log, index, 0);
}

void space_unhold(struct log *log, uint32_t index)
{
    struct segment *segment = &log->space.segments[index];

    if (--segment->holds || segment->state != SEGMENT_EMPTIED)
        return;
    cleaner_wake(log);
    if (segment->row.roles & log->members.retired)
        viola_jobs_wake(log->node);
}

bool log_address_is_possible(const struct log *log, uint64_t address)
{
    return address_rows(address) && position_is_possible(log, address_position(address));
}

void log_hold(struct log *log, uint64_t address)
{
    log->space.segments[segment_of(log, address_position(address))].holds++;
}

void log_unhold(struct log *log, uint64_t address)
{
    space_unhold(log, segment_of(log, address_position(address)));
}

static uint32_t change_states(struct space *space, enum segment_state from, enum segment_state to)
{
    uint32_t count = 0;

    for (struct segment *segment = space->segments; segment < space->segments + space->count;
         segment++) {
        if (segment->state == from && !segment->holds) {
            segment->state = (uint8_t)to;
            count++;
        }
    }
    return count;
}

int space_reclaim(struct log *log)
{
    struct space *space = &log->space;

    if (!space->emptied || !change_states(space, SEGMENT_EMPTIED, SEGMENT_SYNCING))
        return 0;

    int err = viola_sync(log->node);
    uint32_t count = change_states(space, SEGMENT_SYNCING, err ? SEGMENT_EMPTIED : SEGMENT_FREE);
    if (err)
        return err;
    space->emptied -= count;
    space->free += count;
    viola_wake(&log->staging.room);
    return 0;
}
