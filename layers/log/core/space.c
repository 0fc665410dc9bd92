/* space.c: the states of segments, and the sums over them. */
#include <stdlib.h>

#include "cleaner.h"

/* The segments' rows of a large log take hundreds of pages, which are read in this many parts. */
#define PARALLEL_LOADS 32
#define LEAST_LOADED 128

struct segment_row segment_to_row(const struct log *log, const struct segment *segment)
{
    return (struct segment_row){.live = segment->live,
                                .birth = segment->birth,
                                .written_at = segment->written_at,
                                .high_roles = segment->shape.high_roles,
                                .rows = segment->rows,
                                .low_roles = segment->shape.low_roles,
                                .kind = segment->kind,
                                .parity_change =
                                    (uint8_t)(segment->shape.parity ^ log->geometry.first_parity)};
}

void segment_from_row(const struct log *log, struct segment *segment, const struct segment_row *row)
{
    uint64_t parity = viola_min(row->parity_change ^ log->geometry.first_parity, MOST_PARITY);

    segment->live = row->live;
    segment->birth = row->birth;
    segment->written_at = row->written_at;
    segment->rows = row->rows;
    segment->shape = (struct shape){row->high_roles, row->low_roles, (uint16_t)parity};
    segment->kind = row->kind;
}

/* Adds the segment to the sums (1), or subtracts it (-1). */
static void count(struct log *log, const struct segment *segment, int sign)
{
    uint64_t payload = (uint64_t)sign * segment_payload(log, segment);

    if (segment->state == SEGMENT_FREE)
        log->space.free += payload;
    if (segment->state == SEGMENT_EMPTIED || segment->state == SEGMENT_SYNCING)
        log->space.emptied += payload;
    if (segment_holds_pages(segment))
        log->space.lent += payload;
    if (segment->state == SEGMENT_RECALLED)
        log->space.recalled += payload;
    if (segment->state == SEGMENT_LENT)
        log->space.lent_pages += (uint64_t)sign * shape_pages(log, segment->shape);
    if (segment_is_misshapen(segment))
        log->to_reshape += (uint64_t)sign * segment->live;
}

void space_set_state(struct log *log, struct segment *segment, enum segment_state state)
{
    count(log, segment, -1);
    segment->state = (uint8_t)state;
    count(log, segment, 1);
}

/* The segments that enough members have for the parity of the data. */
static uint32_t segments_offered(const struct log *log)
{
    uint64_t most = 0;

    viola_for_each_bit (role, log->members.roles) {
        uint64_t segments = log->members.segments_of_role[role];

        if (segments &&
            viola_count_bits(members_with_segment(log, segments - 1)) > viola_redundancy(log->node))
            most = viola_max(most, segments);
    }
    return (uint32_t)viola_min(most, MOST_SEGMENTS);
}

void space_measure(struct log *log)
{
    struct space *space = &log->space;

    space->count = (uint32_t)viola_max(space->count, segments_offered(log));
    space->target = space_choose_target(log);
    space->budget = budget_for(log, space->target);
    space->asked_capacity = budget_for(log, space_asked_target(log)).capacity;
    for (unsigned width = 0; width <= MOST_ROLES; width++)
        space->payloads[width] =
            shape_payload(log, shape_of(viola_bit(width) - 1, space->target.parity));
    space->page_cost = page_cost(log, space->target);
    space->free = space->emptied = space->lent = space->recalled = space->lent_pages = 0;
    log->to_reshape = 0;
    for (uint32_t index = 0; index < space->count; index++) {
        space->segments[index].wanted = shape_within(log, space->target, index);
        count(log, &space->segments[index], 1);
    }
    log->capacity = space->budget.capacity;
    space_report(log);
}

void space_request_maintenance(struct log *log)
{
    if (!log->space.needs_maintenance)
        viola_jobs_wake(log->node);
    log->space.needs_maintenance = true;
}

static double ratio(uint64_t amount, uint64_t base)
{
    return base ? (double)amount / (double)base : 1;
}

void space_report_usage(struct log *log)
{
    const struct space *space = &log->space;

    log->live = space->usage.charged;
    log->free = log->capacity - viola_min(log->capacity, space_used(log) + log->reserved);
    viola_set_fullness(log->node, space_used(log) + log->reserved, log->capacity);
    log->compression_ratio =
        ratio(space->usage.blocks * BLOCK_BYTES, log->live - space->usage.blocks * SMALLEST_RECORD);
    /* The data has come to fit into a target that was too small for it. */
    if (space->asked_capacity != log->capacity && log->live < space->asked_capacity)
        space_request_maintenance(log);
}

/* The payload of an open segment from this row on. */
static uint64_t payload_from(const struct log *log, uint32_t index, uint64_t row)
{
    uint64_t rows = log->geometry.segment_rows;

    if (index >= log->space.count || log->space.segments[index].state != SEGMENT_OPEN)
        return 0;
    return segment_payload(log, &log->space.segments[index]) / rows * (rows - viola_min(row, rows));
}

/* The part of the open segments that is yet to be written. */
static uint64_t unwritten(const struct log *log)
{
    uint64_t head = log->staging.head.position;
    uint32_t cold = log->cleaner.cold;

    return payload_from(log, segment_of(log, head), head % log->geometry.segment_rows) +
           payload_from(log, log->staging.next_segment, 0) +
           (cold == NO_SEGMENT ? 0 : payload_from(log, cold, log->space.segments[cold].rows));
}

void space_report(struct log *log)
{
    uint64_t taken = log->space.budget.total - free_or_emptied(&log->space);

    map_measure(log);
    space_report_usage(log);
    if (map_has_surplus(log))
        space_request_maintenance(log);
    log->dead = taken - viola_min(taken, log->live + log->space.lent + unwritten(log));
    log->write_amplification = ratio(log->written_bytes, log->appended_bytes);
}

static int refuse_shrinking(const struct log *log)
{
    return viola_fail(log->node, EBUSY, "it already uses the space that a child has lost");
}

/* Members shrink only when the `apply` that grew them is rolled back. */
int space_check_sizes(struct log *log)
{
    viola_for_each_bit (role, log->members.roles) {
        for (uint32_t index = log->members.segments_of_role[role]; index < log->space.count;
             index++) {
            const struct segment *segment = &log->space.segments[index];

            if ((segment_is_in_use(segment) || segment_holds_pages(segment)) &&
                (shape_roles(segment->shape) & viola_bit(role)))
                return refuse_shrinking(log);
        }
    }
    return 0;
}

/* The last part also looks for rows beyond the members' end. */
static int load_part(void *context, size_t part)
{
    struct log *log = context;
    struct space *space = &log->space;
    uint64_t share = viola_round_up(space->count / PARALLEL_LOADS + 1, LEAST_LOADED);
    uint64_t last = (part + 1) * share < space->count ? (part + 1) * share - 1 : UINT64_MAX;
    struct segment_row row;
    int err = 0;

    if (part && part * share >= space->count)
        return 0;
    for (uint64_t index = part * share;
         !(err = viola_seek(log->node, TABLE_SEGMENTS, &index, &last, &row)); index++) {
        if (index >= MOST_SEGMENTS)
            return VIOLA_CORRUPT;
        if (index < space->count)
            segment_from_row(log, &space->segments[index], &row);
        else if (row.live)
            return refuse_shrinking(log);
    }
    return err == -ENOENT ? 0 : err;
}

int space_load(struct log *log)
{
    struct space *space = &log->space;

    /* Only the pages of this array that are touched take memory. */
    space->segments = calloc(MOST_SEGMENTS, sizeof(*space->segments));
    space->count = segments_offered(log);
    return space->segments ? viola_parallel(PARALLEL_LOADS, load_part, log) : -ENOMEM;
}

/* Just after the target has changed, all free segments may be too narrow for it. The safe target
 * then gives the cleaner a place to begin. */
static struct shape shape_for_new(const struct log *log, uint32_t index)
{
    struct shape wanted = log->space.segments[index].wanted;

    return shape_columns(wanted) ? wanted : shape_within(log, space_safe_target(log), index);
}

static void open_empty(struct log *log, uint32_t index)
{
    struct segment *segment = &log->space.segments[index];

    count(log, segment, -1);
    *segment = (struct segment){
        .shape = shape_for_new(log, index), .state = SEGMENT_OPEN, .wanted = segment->wanted};
    count(log, segment, 1);
    log->space.next = index;
}

/* Recovery reopens the emptiest cold segment. Otherwise repeated crashes could leave many of them
 * half empty, and use up the cleaner's reserve. */
static bool suits_cleaner(const struct log *log, const struct segment *segment)
{
    uint32_t chosen = log->cleaner.cold;

    return segment->state == SEGMENT_CLOSED && segment->kind == SEGMENT_COLD &&
           segment->rows + 1 < log->geometry.segment_rows &&
           (chosen == NO_SEGMENT || segment->rows < log->space.segments[chosen].rows);
}

void space_set_states(struct log *log)
{
    struct space *space = &log->space;
    uint32_t hot = segment_of(log, log->cursor.position);

    space->next = hot;
    log->cleaner.cold = NO_SEGMENT;
    for (uint32_t index = 0; index < space->count; index++) {
        struct segment *segment = &space->segments[index];

        segment->state = index == hot    ? SEGMENT_OPEN
                         : segment->live ? SEGMENT_CLOSED
                                         : SEGMENT_FREE;
        if (suits_cleaner(log, segment))
            log->cleaner.cold = index;
    }
    if (log->cleaner.cold != NO_SEGMENT)
        space->segments[log->cleaner.cold].state = SEGMENT_OPEN;
    space_measure(log);
    if (log->cursor.position == segment_start(log, hot))
        open_empty(log, hot);
    for (const struct segment *segment = space->segments; segment < space->segments + space->count;
         segment++)
        space->needs_maintenance |= segment_needs_trim(segment) || segment_is_sparse(log, segment);
}

uint32_t space_first_free(const struct log *log, uint32_t index)
{
    while (index < log->space.count && log->space.segments[index].state != SEGMENT_FREE)
        index++;
    return index < log->space.count ? index : NO_SEGMENT;
}

/* The widest segments go first, since they are the fastest. Those of one width are taken in order,
 * so that neighbours share the store's write intents. */
uint32_t space_take(struct log *log)
{
    const struct segment *segments = log->space.segments;
    uint32_t index = space_first_free(log, 0), next = space_first_free(log, log->space.next + 1);

    if (index == NO_SEGMENT || !shape_columns(shape_for_new(log, index)))
        return NO_SEGMENT;
    if (next != NO_SEGMENT &&
        shapes_are_equal(shape_for_new(log, next), shape_for_new(log, index)) &&
        shapes_are_equal(segments[next].wanted, segments[index].wanted))
        index = next;
    open_empty(log, index);
    cleaner_wake(log);
    return index;
}

void space_add_live(struct log *log, uint32_t index, int64_t charges)
{
    struct segment *segment = &log->space.segments[index];

    segment->live += (uint64_t)charges;
    if (segment_is_misshapen(segment))
        log->to_reshape += (uint64_t)charges;
    if (segment->state != SEGMENT_CLOSED || (segment->live && !segment_is_sparse(log, segment)))
        return;
    space_request_maintenance(log);
    if (segment->live)
        return;
    space_set_state(log, segment, SEGMENT_EMPTIED);
    cleaner_wake(log);
}

void space_close(struct log *log, uint32_t index)
{
    space_set_state(log, &log->space.segments[index], SEGMENT_CLOSED);
    space_add_live(log, index, 0);
}

void space_unhold(struct log *log, uint32_t index)
{
    struct segment *segment = &log->space.segments[index];

    if (--segment->holds || segment->state != SEGMENT_EMPTIED)
        return;
    cleaner_wake(log);
    space_request_maintenance(log);
    if (segment_is_misshapen(segment))
        viola_jobs_wake(log->node);
}

bool log_address_is_possible(const struct log *log, uint64_t address)
{
    return address_rows(address, (struct shape){0}) &&
           position_is_possible(log, address_position(address));
}

void log_hold(struct log *log, uint64_t address)
{
    segment_at(log, address_position(address))->holds++;
}

void log_unhold(struct log *log, uint64_t address)
{
    space_unhold(log, segment_of(log, address_position(address)));
}

static bool change_states(struct log *log, enum segment_state from, enum segment_state to)
{
    bool has_changed = false;

    for (uint32_t index = 0; index < log->space.count; index++) {
        struct segment *segment = &log->space.segments[index];

        if (segment->state == from && !segment->holds) {
            space_set_state(log, segment, to);
            has_changed = true;
        }
    }
    return has_changed;
}

/* The lock keeps one caller from freeing segments whose sync another caller has begun later. */
int space_reclaim(struct log *log)
{
    struct viola_lock lock;
    int err = 0;

    viola_lock(log->node, &lock, LOCK_RECLAIM, 1, VIOLA_EXCLUSIVE);
    if (change_states(log, SEGMENT_EMPTIED, SEGMENT_SYNCING)) {
        err = viola_sync(log->node);
        change_states(log, SEGMENT_SYNCING, err ? SEGMENT_EMPTIED : SEGMENT_FREE);
        viola_wake(&log->staging.room);
    }
    viola_unlock(log->node, &lock);
    return err;
}
