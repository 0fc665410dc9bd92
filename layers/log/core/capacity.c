/*
 * capacity.c: which shape the segments should have, and how much data the log then admits.
 *
 * The target is a set of roles and a parity. A segment takes those roles of the target whose
 * members reach its offset, so segments get narrower toward the end of the larger members. That
 * uses the sum of the members, less the `parity` largest.
 *
 * The capacity leaves a share of the segments unused, after the open ones and the cleaner's. So
 * when free space is short, there is always a segment whose cleaning gains space.
 */
#include <inttypes.h>

#include "space.h"

#define SMALLEST_SEGMENT (128 * VIOLA_KIB)

/* In segments of the largest payload. */
#define CLEANER_RESERVE 4
#define OPEN_SEGMENTS 3 /* the hot one, the next hot one, and the cold one */
#define LEAST_SLACK 4
#define MOST_SLACK 32
#define AMPLE_SLACK_BYTES (16384 * VIOLA_MIB) /* a few very large segments are slack enough */
#define FEWEST_SEGMENTS (CLEANER_RESERVE + LEAST_SLACK + OPEN_SEGMENTS + 2)

/* One part in this many stays unused. Tiny segments lose more to their last, short stripe. */
#define MARGIN 16
#define TINY_MARGIN 10
#define TINY_SEGMENT_ROWS 64

/* Overwrites may exceed the capacity by this part, since new data may compress less well. */
#define OVERWRITE_MARGIN 32

/* Small segments waste less of a small member, and large ones let the members grow further. From
 * 256 MiB on they only save memory, which is not worth the capacity of many small members. */
static bool has_too_many_segments(uint64_t largest, uint64_t average, uint64_t bytes)
{
    if (bytes < 256 * VIOLA_MIB)
        return largest / bytes > (bytes < VIOLA_MIB ? 512 : 2048);
    return largest / bytes > 16384 && average / bytes >= 4096;
}

int space_choose_geometry(struct viola_node *node, struct geometry *geometry)
{
    uint64_t smallest = viola_common_size(node), largest = 0, bytes = SMALLEST_SEGMENT;
    uint64_t average = 0;
    struct viola_member_info member;

    for (size_t slot = 0; viola_member_info(node, slot, &member); slot++) {
        largest = viola_max(largest, member.size);
        average += member.size / viola_child_count(node);
    }
    /* The smallest member keeps enough segments, unless the largest would then be partly unused. */
    while (largest / bytes > MOST_SEGMENTS || (has_too_many_segments(largest, average, bytes) &&
                                               smallest / bytes >= 4 * FEWEST_SEGMENTS))
        bytes *= 2;
    *geometry =
        (struct geometry){viola_random(), bytes / BLOCK_BYTES, viola_redundancy(node), true};
    if (smallest / bytes >= FEWEST_SEGMENTS)
        return 0;
    return viola_fail(node, ENOSPC,
                      "its smallest child is too small: it needs %" PRIu64 " KiB more",
                      viola_divide_up(FEWEST_SEGMENTS * bytes - smallest, VIOLA_KIB));
}

bool space_geometry_is_possible(const struct geometry *geometry)
{
    return geometry->segment_rows >= SMALLEST_SEGMENT / BLOCK_BYTES &&
           geometry->segment_rows <= UINT32_MAX && viola_count_bits(geometry->segment_rows) == 1 &&
           geometry->first_parity <= MOST_PARITY;
}

/* Each stripe has a row of headers, and may leave a block unused. */
uint64_t shape_payload(const struct log *log, struct shape shape)
{
    if (!shape_columns(shape))
        return 0;

    uint64_t rows = log->geometry.segment_rows;
    uint64_t stripes = viola_divide_up(rows, stripe_most_rows(log, 0, shape, UINT64_MAX) + 1U);
    return body_bytes(shape, rows - stripes - 1) - stripes * charge_for(BLOCK_BYTES);
}

/* A page has at least two copies, even if they must share a member. */
struct shape lent_shape(struct shape wanted)
{
    return shape_of(shape_roles(wanted), viola_max(wanted.parity, shape_width(wanted) > 1));
}

struct viola_loan loan_for(const struct log *log, uint32_t index, struct shape shape)
{
    return (struct viola_loan){index * log->segment, log->segment, shape_roles(shape),
                               (uint32_t)viola_max(shape.parity + 1U, 2)};
}

uint64_t shape_pages(const struct log *log, struct shape shape)
{
    struct viola_loan loan = loan_for(log, 0, shape);

    return viola_loan_pages(&loan);
}

struct shape shape_within(const struct log *log, struct shape target, uint32_t index)
{
    uint64_t roles = members_with_segment(log, index);

    /* Version 0 of the format has only the segments that all members have. */
    if (!log->is_upgraded && roles != log->members.roles)
        roles = 0;
    roles &= shape_roles(target);
    /* A smaller replacement adds a role while the old one stays. The log has memory only for the
     * width that it could foresee when it opened. */
    while (image_bytes_for(viola_count_bits(roles)) > log->image_bytes) {
        uint64_t retired = roles & log->members.retired;

        roles &= ~viola_bit(viola_lowest_bit(retired ? retired : roles));
    }
    return shape_of(roles, viola_max(target.parity,
                                     roles & log->members.extra ? log->members.extra_parity : 0));
}

uint64_t page_cost(const struct log *log, struct shape target)
{
    struct shape widest = shape_within(log, target, 0);

    return viola_divide_up(shape_payload(log, widest), viola_max(shape_pages(log, widest), 1));
}

/* The first segment after `index` that one more member is too small for. */
static uint32_t end_of_width(const struct log *log, uint32_t index)
{
    uint64_t end = log->space.count;

    viola_for_each_bit (role, members_with_segment(log, index))
        end = viola_min(end, log->members.segments_of_role[role]);
    return (uint32_t)end;
}

struct budget budget_for(const struct log *log, struct shape target)
{
    uint64_t total = 0, largest = 0;

    for (uint32_t index = 0, end; index < log->space.count; index = end) {
        uint64_t payload = shape_payload(log, shape_within(log, target, index));

        end = end_of_width(log, index);
        total += (end - index) * payload;
        largest = viola_max(largest, payload);
    }

    uint64_t wanted = viola_min(total / 32, AMPLE_SLACK_BYTES) / viola_max(largest, 1);
    uint64_t slack = viola_min(viola_max(wanted, LEAST_SLACK), MOST_SLACK);
    uint64_t goal = (CLEANER_RESERVE + slack) * largest;
    uint64_t rest = total - viola_min(total, goal + OPEN_SEGMENTS * largest);
    uint64_t margin = log->geometry.segment_rows <= TINY_SEGMENT_ROWS ? TINY_MARGIN : MARGIN;
    return (struct budget){.total = total,
                           .largest = largest,
                           .reserve = CLEANER_RESERVE * largest,
                           .low = (CLEANER_RESERVE + slack / 2) * largest,
                           .goal = goal,
                           .capacity = rest / margin * (margin - 1)};
}

/* A lower parity counts only once the store has it, so that no segment is weaker than it says. */
struct shape space_asked_target(const struct log *log)
{
    return shape_of(log->members.roles & ~log->members.retired,
                    viola_max(log->is_upgraded ? log->parity : 0, viola_redundancy(log->node)));
}

struct shape space_safe_target(const struct log *log)
{
    return shape_of(log->members.roles & ~log->releasing, viola_redundancy(log->node));
}

/* What the data and the map would take of a target's capacity. */
static uint64_t needed_under(const struct log *log, struct shape target)
{
    return log->space.usage.charged + log->space.map_pages * page_cost(log, target);
}

static bool holds_the_data(const struct log *log, struct shape target)
{
    uint64_t capacity = budget_for(log, target).capacity;

    return capacity && needed_under(log, target) <= capacity + capacity / OVERWRITE_MARGIN;
}

/* The cleaner could not keep space free under a target that the data does not fit into. */
struct shape space_choose_target(const struct log *log)
{
    struct shape target = space_asked_target(log), safe = space_safe_target(log);

    if (!holds_the_data(log, target))
        target.parity = safe.parity;
    return holds_the_data(log, target) ? target : safe;
}

int space_check_target(struct log *log, struct shape target, const char *action)
{
    uint64_t capacity = budget_for(log, target).capacity;
    uint64_t live = needed_under(log, target) + log->reserved;

    if (!capacity)
        return viola_fail(log->node, EBUSY, "%s: 'parity = %u' needs at least %u members", action,
                          target.parity, target.parity + 1);
    if (live > capacity)
        return viola_fail(log->node, ENOSPC,
                          "%s: the members would lack %" PRIu64
                          " MiB for its data%s; first add a disk, or delete some data",
                          action, viola_divide_up(live - capacity, VIOLA_MIB),
                          log->reserved ? " and what is reserved" : "");
    return 0;
}

uint64_t space_limit(const struct log *log)
{
    return log->capacity + log->capacity / OVERWRITE_MARGIN;
}

void space_report_health(struct log *log)
{
    struct shape asked = space_asked_target(log);
    uint64_t live = needed_under(log, asked), capacity = log->space.asked_capacity;

    viola_report_damage(log->node, log->damaged);
    /* A new member counts only once the member table is saved, so it is too early to miss one. */
    if (log->damaged || shapes_are_equal(asked, log->space.target) ||
        !viola_members_are_saved(log->node))
        return;
    if (capacity)
        viola_set_degraded(
            log->node,
            "the members that stay lack %" PRIu64 " MiB to hold its data with 'parity = %u'",
            viola_divide_up(live - viola_min(live, capacity), VIOLA_MIB), asked.parity);
    else
        viola_set_degraded(log->node, "too few members stay for 'parity = %u'", asked.parity);
    viola_set_advice(log->node, "its data keeps the members and the parity that it has now",
                     "add a new disk to its 'on', then run: violactl init%s",
                     capacity ? "; or delete some data" : "");
}
