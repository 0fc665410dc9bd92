/* space.h: the shape and the life of a segment, and the accounting of what is live in it. */
#pragma once

#include "../stripe/image.h"

#define MOST_SEGMENTS (UINT32_C(1) << 18)

/* capacity.c: what the members offer. */

int space_choose_geometry(struct viola_node *node, struct geometry *geometry);
bool space_geometry_is_possible(const struct geometry *geometry);

/* The charged bytes that are sure to fit in a segment of this shape. */
uint64_t shape_payload(const struct log *log, struct shape shape);

/* The shape of a segment that is lent. Its parity says how many members the copies can lose. */
struct shape lent_shape(struct shape wanted);
struct viola_loan loan_for(const struct log *log, uint32_t index, struct shape shape);

/* How many pages of the tables a segment of this shape holds when it is lent. */
uint64_t shape_pages(const struct log *log, struct shape shape);

/* The payload that one page of the tables takes, in the widest segments of a target. */
uint64_t page_cost(const struct log *log, struct shape target);

/* The part of a target that a segment can have: the roles whose members are large enough. */
struct shape shape_within(const struct log *log, struct shape target, uint32_t index);
struct budget budget_for(const struct log *log, struct shape target);

/* The target that the config and `evacuate` ask for. The data may not fit into it. */
struct shape space_asked_target(const struct log *log);

/* The target that all data is sure to fit into: every role, with the parity that the data has. */
struct shape space_safe_target(const struct log *log);
struct shape space_choose_target(const struct log *log);

/* Fails, with a reason that starts with `action`, unless the data fits into the target. */
int space_check_target(struct log *log, struct shape target, const char *action);

/* The most that may be live: the capacity, and a margin for overwrites. */
uint64_t space_limit(const struct log *log);
bool log_admits(const struct log *log, uint16_t id, uint64_t growth, bool has_new_blocks);

/* Reports the log as degraded if it has lost blocks, or cannot take the shape that is asked for. */
void space_report_health(struct log *log);

/* map_space.c: the room of the tables, in pages. */

/* What the log lends segments for, ahead of need, and what it does not take back. */
uint64_t map_wanted_room(const struct log *log);
uint64_t map_kept_room(const struct log *log);
bool map_lacks_room(const struct log *log);
bool map_has_surplus(const struct log *log);
bool log_can_lend(const struct log *log);

/* What the pending records may need, with this many more new rows. */
uint64_t map_pending_pages(const struct log *log, uint64_t more);

/* Works out what the map costs now, and wakes the fiber that lends if room is short. */
void map_measure(struct log *log);

/* space.c: the segments. */

struct segment_row segment_to_row(const struct log *log, const struct segment *segment);
void segment_from_row(const struct log *log, struct segment *segment,
                      const struct segment_row *row);

/* What the segment takes once it is filled in its wanted shape. Zero if it cannot be used. */
static inline uint64_t segment_payload(const struct log *log, const struct segment *segment)
{
    /* A segment with an extra role may have more parity than the target. */
    return log->space.payloads[shape_columns(segment->wanted) + log->space.target.parity];
}

static inline bool segment_holds_pages(const struct segment *segment)
{
    return segment->state == SEGMENT_LENT || segment->state == SEGMENT_RECALLED;
}

/* Whether the segment may still be needed, and does not have its wanted shape. */
static inline bool segment_is_misshapen(const struct segment *segment)
{
    if (segment_holds_pages(segment))
        return !shape_columns(segment->wanted) ||
               !shapes_are_equal(segment->shape, lent_shape(segment->wanted));
    return segment->state != SEGMENT_FREE && segment->state != SEGMENT_TRIMMING &&
           !shapes_are_equal(segment->shape, segment->wanted);
}

/* Whether so little of the segment is live that it is worth freeing even when space is plenty. */
static inline bool segment_is_sparse(const struct log *log, const struct segment *segment)
{
    return segment->state == SEGMENT_CLOSED && segment->live < segment_payload(log, segment) / 8;
}

static inline bool segment_needs_trim(const struct segment *segment)
{
    return segment->state == SEGMENT_FREE && segment->rows;
}

/* What counts against the capacity, apart from reservations. */
static inline uint64_t space_used(const struct log *log)
{
    return log->space.usage.charged + log->map;
}

static inline uint64_t free_or_emptied(const struct space *space)
{
    return space->free + space->emptied;
}

/* Whether a segment can be taken from this much free space without touching the reserve. */
static inline bool space_spares_a_segment(const struct log *log, uint64_t free)
{
    return free >= log->space.budget.reserve + log->space.budget.largest;
}

int space_load(struct log *log);

/* After recovery: gives each segment its state. */
void space_set_states(struct log *log);

/* Chooses the target and works out what follows from it, after the members or a key have changed.
 */
void space_measure(struct log *log);

/* Fails, with a reason, if a member has lost space that is in use. */
int space_check_sizes(struct log *log);

/* Refreshes the figures of `status`. space_report_usage() does only the cheap ones. */
void space_report(struct log *log);
void space_report_usage(struct log *log);

/* The first free segment from this index on, or NO_SEGMENT. */
uint32_t space_first_free(const struct log *log, uint32_t index);

/* Opens a free segment, or returns NO_SEGMENT. If no free segment can have its wanted shape, the
 * segment gets a shape of the safe target. */
uint32_t space_take(struct log *log);
void space_close(struct log *log, uint32_t index);
void space_set_state(struct log *log, struct segment *segment, enum segment_state state);
void space_unhold(struct log *log, uint32_t index);
void space_add_live(struct log *log, uint32_t index, int64_t charges);

void space_request_maintenance(struct log *log);

/* Frees the segments that have been emptied. May wait. */
int space_reclaim(struct log *log);

/* services.c: adds to the usage of a service and of the log. `more` may be negative. */
void log_count_usage(struct log *log, uint16_t id, struct usage more);

/* walk.c: calls `visit` with the header of each stripe of a segment, for as long as the segment is
 * in use and `visit` returns zero. `memory` has `log->image_bytes`. */
int segment_walk(struct log *log, uint32_t index, void *memory,
                 int (*visit)(struct image *image, void *context), void *context);

/* As segment_walk(), from the stripe at `row` on. Moves `row` past each stripe that is done. */
int segment_walk_from(struct log *log, uint32_t index, uint32_t *row, void *memory,
                      int (*visit)(struct image *image, void *context), void *context);

/* A sweep whose units are the segments, and which skips those that are not in use. */
struct viola_sweep segment_sweep(struct log *log, struct viola_job *job);

/* Asks the services which blocks are live. `live` gets a mask for each record_number(). */
int stripe_find_live(struct log *log, const struct stripe *stripe, const char *records,
                     uint16_t *live);
