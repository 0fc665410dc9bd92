/*
 * io.c: a logical disk's requests.
 *
 * A write or trim locks its range, so the blocks that it replaces keep their sizes from when it
 * looks them up until it is published. A read needs no lock.
 */

#include "disks.h"

/* Rows after which a long request lets others run. */
#define ROWS_PER_TURN 16

static int look_up(const struct volume *volume, uint64_t block, size_t count, struct pointer *held,
                   char *data)
{
    struct view view;
    int err = map_view(volume->log, volume->id, block, &view);

    for (size_t i = 0, at = block % ROW_BLOCKS; !err && i < count; i++, at++) {
        const struct pending *pending = view.pending[at];

        if (pending) {
            err = log_read_pending(volume->log, pending->body,
                                   &pending->record->blocks[block + i - pending->record->tag],
                                   data + i * BLOCK_BYTES);
        } else if (view.blocks[at].address) {
            held[i] = view.blocks[at];
            log_hold(volume->log, held[i].address);
        } else {
            memset(data + i * BLOCK_BYTES, 0, BLOCK_BYTES);
        }
    }
    return err;
}

int volume_read(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    uint64_t first = request->offset / BLOCK_BYTES, total = request->length / BLOCK_BYTES;
    struct pointer held[MOST_READ];
    int err = 0;

    memset(held, 0, total * sizeof(*held));
    for (uint64_t done = 0, count; !err && done < total; done += count) {
        count = blocks_in_row(first + done, first + total);
        err = look_up(volume, first + done, count, held + done,
                      (char *)request->data + done * BLOCK_BYTES);
    }
    if (!err)
        err = log_read(volume->log, held, total, request->data);
    for (size_t i = 0; i < total; i++)
        if (held[i].address)
            log_unhold(volume->log, held[i].address);
    return err;
}

/* The blocks that a change of up to MOST_SPAN blocks replaces, in one row or two. */
struct old_blocks {
    uint16_t charges[MOST_SPAN];
    bool adds_row[2];
};

static int look_at_old_blocks(const struct volume *volume, uint64_t first, size_t total,
                              struct old_blocks *old)
{
    *old = (struct old_blocks){0};
    for (size_t done = 0, count; done < total; done += count) {
        struct view view;
        int err = map_view(volume->log, volume->id, first + done, &view);

        if (err)
            return err;
        count = blocks_in_row(first + done, first + total);
        old->adds_row[done > 0] = !view.exists;
        for (size_t i = done; i < done + count; i++) {
            uint64_t address = view.blocks[(first + i) % ROW_BLOCKS].address;

            old->charges[i] = address ? (uint16_t)charge_for(address_length(address)) : 0;
        }
    }
    return 0;
}

/* Returns how many of these blocks were not holes. */
static uint64_t note_replaced(struct group *group, const struct old_blocks *old, size_t start,
                              size_t count)
{
    uint64_t blocks = 0;

    for (size_t i = start; i < start + count; i++) {
        group->replaced.charged += old->charges[i];
        blocks += old->charges[i] > 0;
    }
    group->replaced.blocks += blocks;
    return blocks;
}

/* Replay must never find the tables full. */
static int begin_write(const struct volume *volume, const struct old_blocks *old, size_t least,
                       struct group *group)
{
    uint64_t rows = (uint64_t)old->adds_row[0] + old->adds_row[1];
    int err;

    while (!(err = log_begin(volume->log, group, volume->id, least)) &&
           !log_takes_rows(volume->log, rows))
        if ((err = log_make_room_for_rows(volume->log, rows)))
            break;
    return err;
}

/* Blocks of one row that become one record. `start` counts from the first block of the change. */
struct run {
    size_t start, count;
    bool is_hole;
};

/* `holes` has a bit for each block that becomes a hole. Holes that replace nothing get no run. */
static size_t find_runs(uint64_t block, size_t count, uint32_t holes, const struct old_blocks *old,
                        struct run *runs)
{
    size_t found = 0;

    for (size_t start = 0, end; start < count; start = end) {
        size_t row_end = start + blocks_in_row(block + start, block + count);
        bool is_hole = holes >> start & 1;

        for (end = start + 1; end < row_end && (holes >> end & 1) == is_hole;)
            end++;
        if (!is_hole || !viola_is_zero(old->charges + start, (end - start) * sizeof(*old->charges)))
            runs[found++] = (struct run){start, end - start, is_hole};
    }
    return found;
}

/* A record with only a note drops its blocks. The note counts them, for tools that read members. */
static int publish_runs(struct group *group, uint64_t block, const char *data,
                        const struct old_blocks *old, const struct run *runs, size_t count)
{
    bool adds_row[] = {old->adds_row[0], old->adds_row[1]};

    for (const struct run *run = runs; run < runs + count; run++) {
        uint64_t dropped = note_replaced(group, old, run->start, run->count);

        if (run->is_hole)
            log_add_note(group, block + run->start, run->count, &dropped, sizeof(dropped));
        else
            log_add_blocks(group, block + run->start, data + run->start * BLOCK_BYTES, run->count);
    }

    int err = count ? log_publish(group) : 0;
    for (size_t i = 0; !err && i < count; i++) {
        bool *is_new = &adds_row[(block + runs[i].start) / ROW_BLOCKS > block / ROW_BLOCKS];

        pending_add(group->log, group, i, *is_new && !runs[i].is_hole);
        *is_new &= runs[i].is_hole;
    }
    return err;
}

/* Makes holes of those of the `count` blocks that have a bit in `holes`, one group for each run. */
static int clear_some(const struct volume *volume, uint64_t block, size_t count, uint32_t holes)
{
    struct run runs[MOST_SPAN];
    struct old_blocks old;
    int err = look_at_old_blocks(volume, block, count, &old);

    for (size_t i = 0, found = find_runs(block, count, holes, &old, runs); !err && i < found; i++) {
        struct group group;

        if (runs[i].is_hole && !(err = log_begin(volume->log, &group, volume->id, 0)))
            err = publish_runs(&group, block, NULL, &old, &runs[i], 1);
    }
    return err;
}

static uint32_t find_zeroes(const char *data, size_t count)
{
    uint32_t zeroes = 0;

    for (size_t i = 0; i < count; i++)
        zeroes |= (uint32_t)viola_is_zero(data + i * BLOCK_BYTES, BLOCK_BYTES) << i;
    return zeroes;
}

/* Writes one group: all `count` blocks if `is_atomic`, and otherwise as many as fit. A block of
 * zeroes becomes a hole, unless the blocks are stored `in_full`, which also rules out compression.
 */
static int write_some(const struct volume *volume, uint64_t block, size_t *count, const char *data,
                      bool is_atomic, bool in_full)
{
    uint32_t holes = in_full ? 0 : find_zeroes(data, *count), holes_for_later = 0;
    struct run runs[MOST_SPAN];
    struct old_blocks old;
    struct group group;
    int err = look_at_old_blocks(volume, block, *count, &old);
    size_t found = err ? 0 : find_runs(block, *count, holes, &old, runs);

    if (!found)
        return err;
    /* Dropping stored zeroes changes nothing that a client reads, so it need not be atomic. */
    if (found > MOST_GROUPED && is_atomic) {
        holes_for_later = holes;
        holes = 0;
    } else if (found > MOST_GROUPED) {
        *count = runs[MOST_GROUPED].start;
    }
    err = begin_write(volume, &old, is_atomic ? *count - viola_count_bits(holes) : 1, &group);
    if (err)
        return err;
    if (!is_atomic)
        *count = viola_min(*count, group.block_room);
    group.is_uncompressed = in_full;
    err =
        publish_runs(&group, block, data, &old, runs, find_runs(block, *count, holes, &old, runs));
    return err || !holes_for_later ? err : clear_some(volume, block, *count, holes_for_later);
}

int volume_write(struct viola_node *node, const struct viola_request *request)
{
    static char zeroes[MOST_SPAN * BLOCK_BYTES]; /* never written, so it takes no memory */
    const struct volume *volume = viola_state(node);
    uint64_t first = request->offset / BLOCK_BYTES, total = request->length / BLOCK_BYTES;
    bool is_atomic = total <= MOST_SPAN, in_full = request->flags & VIOLA_NO_HOLE;
    bool has_data = request->op == VIOLA_WRITE;
    struct viola_lock lock;
    int err = 0;

    viola_lock(node, &lock, first, total, VIOLA_EXCLUSIVE);
    for (size_t done = 0, count; !err && done < total; done += count) {
        const char *data = has_data ? (const char *)request->data + done * BLOCK_BYTES : zeroes;

        count = is_atomic ? total : blocks_in_row(first + done, first + total);
        err = write_some(volume, first + done, &count, data, is_atomic, in_full);
        /* Metadata that was compressed earlier must stay writable in a full log. */
        if (err == -ENOSPC && in_full && has_data)
            err = write_some(volume, first + done, &count, data, is_atomic, false);
    }
    viola_unlock(node, &lock);
    return err;
}

int volume_clear(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    uint64_t block = request->offset / BLOCK_BYTES, end = block + request->length / BLOCK_BYTES;
    uint64_t pending_key = 0;
    struct viola_lock lock;
    int err = 0;

    if (request->op == VIOLA_ZERO && (request->flags & VIOLA_NO_HOLE))
        return request->flags & VIOLA_FAST_ZERO ? -EOPNOTSUPP : volume_write(node, request);
    viola_lock(node, &lock, block, end - block, VIOLA_EXCLUSIVE);
    for (unsigned rows = 1;
         !err && !(err = map_seek(volume->log, volume->id, &block, end, &pending_key)) &&
         block < end;
         rows++) {
        err = clear_some(volume, block, blocks_in_row(block, end), UINT32_MAX);
        block += blocks_in_row(block, end);
        if (rows % ROWS_PER_TURN == 0)
            viola_sleep(0);
    }
    viola_unlock(node, &lock);
    return err;
}

int volume_extents(struct viola_node *node, const struct viola_request *request)
{
    const uint32_t hole = VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO;
    const struct volume *volume = viola_state(node);
    uint64_t block = request->offset / BLOCK_BYTES, end = block + request->length / BLOCK_BYTES;
    uint64_t pending_key = 0;

    for (unsigned rows = 1; block < end; rows++) {
        uint64_t start = block;
        struct view view;
        int err = map_seek(volume->log, volume->id, &block, end, &pending_key);

        if (err ||
            (block > start && !viola_extent_add(request, (block - start) * BLOCK_BYTES, hole)) ||
            block == end || (err = map_view(volume->log, volume->id, block, &view)))
            return err;
        for (uint64_t row_end = block + blocks_in_row(block, end); block < row_end; block++)
            if (!viola_extent_add(request, BLOCK_BYTES,
                                  view.blocks[block % ROW_BLOCKS].address ? 0 : hole))
                return 0;
        if (rows % (ROWS_PER_TURN * ROWS_PER_TURN) == 0)
            viola_sleep(0);
    }
    return 0;
}

/* Converts charged bytes to the data that they hold without compression. */
static uint64_t as_data(uint64_t charged)
{
    return charged / charge_for(BLOCK_BYTES) * BLOCK_BYTES;
}

bool volume_space(struct viola_node *node, struct viola_space *space)
{
    const struct volume *volume = viola_state(node);
    struct log *log = volume->log;
    uint64_t room = log_room_for(log, volume->id);

    if (volume->quota)
        room = viola_min(room, volume->quota - viola_min(volume->stored, volume->quota));
    space->room =
        viola_min(room / log_block_cost(log) * BLOCK_BYTES, log->map_room * LEAST_BLOCKS_PER_PAGE);
    space->capacity = space->room + as_data(volume->stored);
    space->saved = volume->used - viola_min(as_data(volume->stored), volume->used);
    space->own_room = viola_min(
        log_service(log, volume->id)->granted / log_block_cost(log) * BLOCK_BYTES, space->room);
    space->source = log;
    return true;
}

void volume_reserve(struct viola_node *node, uint64_t bytes)
{
    const struct volume *volume = viola_state(node);

    log_reserve(volume->log, volume->id,
                viola_divide_up(bytes, BLOCK_BYTES) * log_block_cost(volume->log));
}
