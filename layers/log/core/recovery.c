/*
 * recovery.c: replaying the stripes between the tables' cursor and the end of the log.
 *
 * After a crash of the daemon, the hardened buffer still has these stripes. After a power cut only
 * the members have them, and the log ends at the first stripe that parity cannot restore. If that
 * stripe is known to have been flushed, the log waits for `violactl accept` instead.
 */
#include <inttypes.h>

#include "lending.h"
#include "staging.h"

/* Stamps start at random on each open, so a hint from an earlier open is behind or far ahead. */
#define MOST_STAMPS_AHEAD (UINT64_C(1) << 32)

struct memory {
    char records[MOST_RECORD_BYTES];
    char image[];
};

static int refuse_read_only(const struct log *log)
{
    return viola_fail(log->node, EROFS, "after a crash it must be opened writable once");
}

static int replay_hardened(struct log *log)
{
    struct hardened *memory = log->staging.memory;
    int err = 0;

    for (uint64_t index = memory->first; !err && index < memory->end; index++) {
        struct staged *staged = staged_at(log, index);

        if (staged->stripe.stamp != log->cursor.stamp)
            continue;
        if (viola_is_read_only(log->node))
            return refuse_read_only(log);
        if (!staged->is_sealed)
            staged_seal(log, staged, false);
        err = staged_write(log, staged);
        if (!err)
            err = stripe_replay(log, &staged->sealed, staged_records(log, staged));
    }
    return err;
}

static int find_stripe(struct log *log, struct image *image, void *memory, uint64_t position,
                       uint64_t stamp)
{
    /* The tables may not know the segment's shape yet, so any member may have the stripe. */
    uint64_t roles = members_with_segment(log, segment_of(log, position));
    struct shape shape = shape_of(roles & ~members_lost_extra(log), viola_redundancy(log->node));
    int err =
        image_find(log, image, memory, &(struct stripe){position, .stamp = stamp, .shape = shape});

    return !err && !position_is_possible(log, image->header->stripe.next) ? VIOLA_CORRUPT : err;
}

/* Whether the tables or a hint show that the stripe at the cursor had been flushed. */
static bool is_known_flushed(struct log *log)
{
    return log->cursor.record ||
           viola_highest_hint(log->node, log->cursor.stamp + MOST_STAMPS_AHEAD) > log->cursor.stamp;
}

/* Whether a later stripe says that the stripe in `image` had been flushed. */
static bool was_flushed(struct log *log, struct image *image)
{
    const struct stripe *stripe = &image->header->stripe;

    while (find_stripe(log, image, image->header, stripe->next, stripe->stamp + 1) == 0)
        if (stripe->flushed > log->cursor.stamp)
            return true;
    return false;
}

static int end_at_damage(struct log *log)
{
    if (viola_is_accepted(log->node))
        return 0;
    return viola_fail(log->node, -VIOLA_UNDECIDED,
                      "one of the last stripes before the crash is damaged beyond its parity; "
                      "'violactl accept %s' gives up the writes from there on",
                      viola_name(log->node));
}

static int end_at_tear(struct log *log, const struct stripe *stripe)
{
    log->dropped = stripe->data_bytes + stripe->record_bytes;
    viola_log(log->node,
              "a stripe of %" PRIu64 " bytes from just before the crash is torn or damaged, and no "
              "flush is recorded for it; the writes from there on are dropped",
              log->dropped);
    return 0;
}

/* Returns 1 after replaying a stripe, and 0 at the end of the log. */
static int roll_one(struct log *log, struct memory *memory)
{
    struct image image;
    int err = find_stripe(log, &image, memory->image, log->cursor.position, log->cursor.stamp);

    if (err == VIOLA_CORRUPT)
        return is_known_flushed(log) ? end_at_damage(log) : 0;
    if (err)
        return err;

    struct stripe stripe = image.header->stripe;
    image_load(&image, 0, stripe.rows + 1, true);
    if (image_lost_cells(&image) || image_copy_records(&image, memory->records) < 0) {
        if (image_is_unreadable(&image))
            return -EIO;
        return is_known_flushed(log) || was_flushed(log, &image) ? end_at_damage(log)
                                                                 : end_at_tear(log, &stripe);
    }
    if (viola_is_read_only(log->node))
        return refuse_read_only(log);

    /* Rewrite the stripe: any fragment may be torn, even on a member that is out now. */
    err = stripe_write(log, &stripe, image_cell(&image, 0, 0));
    if (!err)
        err = stripe_replay(log, &stripe, memory->records);
    return err ? err : 1;
}

static int roll_forward(struct log *log)
{
    struct memory *memory = viola_buffer_get(log->node, sizeof(*memory) + log->image_bytes);
    int result;

    while ((result = roll_one(log, memory)) > 0)
        continue;
    viola_buffer_put(memory);
    /* With a part of the journal, the operator has given up the room that later stripes need. */
    return result == -ENOSPC && viola_is_accepted(log->node) && !log_table_room(log) ? 0 : result;
}

/* The stamp jumps, so that a stale stripe past the end of the log cannot pass for a new one. */
static int begin_appending(struct log *log)
{
    struct staging *staging = &log->staging;
    struct cursor *cursor = &log->cursor;
    struct viola_transaction transaction;

    /* The tables point into a stripe that was abandoned halfway, so its segment must stay
     * intact. */
    if (cursor->record) {
        uint32_t index = space_take(log);

        if (index == NO_SEGMENT)
            return -ENOSPC;
        space_close(log, segment_of(log, cursor->position));
        cursor->position = segment_start(log, index);
    }
    cursor->record = 0;
    cursor->stamp = viola_random() >> 1 | 1;

    const struct segment *segment = segment_at(log, cursor->position);
    if (!shape_columns(segment->shape))
        return VIOLA_CORRUPT;
    staging->head = (struct stripe){cursor->position, segment->birth, cursor->stamp,
                                    .flushed = cursor->stamp, .shape = segment->shape};
    staging->next_segment = NO_SEGMENT;
    staging->replay_at = VIOLA_FOREVER;
    harden(&staging->memory->first, staging->memory->end);
    staging->sealed = staging->taken = staging->written = staging->wanted = staging->memory->end;

    viola_begin(log->node, &transaction);
    viola_put(&transaction, TABLE_CURSOR, &(uint64_t){0}, cursor);
    int err = viola_commit(&transaction, VIOLA_DURABLE);
    /* Nothing is overwritten in place, so write intents need no resync. */
    return err ? err : viola_resolve_doubt(log->node, UINT64_MAX);
}

int log_recover(struct log *log)
{
    int err = viola_get(log->node, TABLE_CURSOR, &(uint64_t){0}, &log->cursor);
    size_t hardened_bytes;

    log->staging.memory = viola_hardened(log->node, &hardened_bytes);
    log->staging.data_bytes =
        hardened_bytes ? hardened_bytes - sizeof(struct hardened) : log->buffer;
    if (!err && !position_is_possible(log, log->cursor.position))
        err = VIOLA_CORRUPT;
    if (!err && log->staging.memory)
        err = replay_hardened(log);
    if (!err)
        err = roll_forward(log);
    if (err || !position_is_possible(log, log->cursor.position))
        return err ? err : VIOLA_CORRUPT;
    space_set_states(log);
    err = lending_load(log);
    return err || viola_is_read_only(log->node) ? err : begin_appending(log);
}
