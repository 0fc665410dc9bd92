/*
 * map_space.c: how much room the tables have and should have, and what their segments cost.
 *
 * The map is by far the largest table. A segment that is lent for the tables costs as much of the
 * capacity as it would hold in data. But the room that is lent ahead of need comes out of the
 * cleaner's margin. So the cost follows the pages in use, and the map can grow while data fits.
 */
#include "space.h"

/* Pending records must leave this many table pages free, plus those for the segments' rows. */
#define TABLE_RESERVE 96
#define SEGMENTS_PER_PAGE 48

/* With less room than the most, pending records are replayed early, and checkpoints come sooner.
 * A log spends one part in so many of its space on avoiding that, and an empty one next to none. */
#define WANTED_ROOM_SHARE 128
#define LEAST_WANTED_ROOM 32
#define MOST_WANTED_ROOM 16384
#define EMPTY_WANTED_ROOM 4

/* Taking loans back walks the tables, which pays only for this part of the loans or more. */
#define LEAST_SURPLUS_SHARE 16

uint64_t log_table_room(const struct log *log)
{
    uint64_t room = viola_table_room(log->node);

    return room - viola_min(room, TABLE_RESERVE + log->space.count / SEGMENTS_PER_PAGE);
}

/* Each new row may split a page, and some its parent. */
uint64_t map_pending_pages(const struct log *log, uint64_t more)
{
    uint64_t rows = log->space.new_rows + more;

    return rows + rows / 8;
}

bool log_takes_rows(const struct log *log, uint64_t count)
{
    return !count || map_pending_pages(log, count) <= log_table_room(log);
}

bool log_can_lend(const struct log *log)
{
    return log->is_upgraded && viola_takes_loans(log->node) && !viola_is_read_only(log->node);
}

static uint64_t pages_for_payload(const struct space *space, uint64_t payload)
{
    return space->page_cost ? payload / space->page_cost : 0;
}

static uint64_t most_wanted_room(const struct space *space)
{
    uint64_t share = pages_for_payload(space, space->budget.total) / WANTED_ROOM_SHARE;

    return viola_min(viola_max(share, LEAST_WANTED_ROOM), MOST_WANTED_ROOM);
}

uint64_t map_wanted_room(const struct log *log)
{
    return viola_min(most_wanted_room(&log->space),
                     EMPTY_WANTED_ROOM + 2 * log->space.usage.blocks);
}

uint64_t map_kept_room(const struct log *log)
{
    return 2 * map_wanted_room(log);
}

bool map_lacks_room(const struct log *log)
{
    return log_can_lend(log) && log_table_room(log) < map_wanted_room(log) / 4 * 3;
}

bool map_has_surplus(const struct log *log)
{
    const struct space *space = &log->space;
    uint64_t least = viola_max(space->lent_pages / LEAST_SURPLUS_SHARE,
                               shape_pages(log, space->segments[0].wanted));

    return space->lent_pages && log_table_room(log) >= map_kept_room(log) + least;
}

void map_measure(struct log *log)
{
    struct space *space = &log->space;
    uint64_t room = log_table_room(log) + space->unsynced_pages;
    uint64_t unused = room * space->page_cost + space->recalled;
    uint64_t ahead = space->budget.largest + most_wanted_room(space) * space->page_cost;

    space->map_pages = space->lent_pages - viola_min(space->lent_pages, room);
    log->map = space->lent - viola_min(space->lent, viola_min(unused, ahead));

    uint64_t free = log->capacity - viola_min(log->capacity, space_used(log));
    log->map_room = (room + (log_can_lend(log) ? pages_for_payload(space, free) : 0)) * BLOCK_BYTES;
    if (map_lacks_room(log))
        viola_wake(&space->to_lend);
}

uint64_t log_block_cost(const struct log *log)
{
    return charge_for(BLOCK_BYTES) +
           (log_can_lend(log) ? viola_divide_up(log->space.page_cost, LEAST_BLOCKS_PER_PAGE) : 0);
}
