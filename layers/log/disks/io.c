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

static void note_replaced(struct group *group, const struct old_blocks *old, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        group->replaced.charged += old->charges[i];
        group->replaced.blocks += old->charges[i] > 0;
    }
}

/* Replay must never find the tables full. Each new row may split a page, and some its parent. */
static bool map_has_room(struct log *log, const struct old_blocks *old)
{
    uint64_t more = (uint64_t)old->adds_row[0] + old->adds_row[1];
    uint64_t rows = log->disks->new_rows + more;

    return !more || rows + rows / 8 <= log_table_room(log);
}

static int begin_write(const struct volume *volume, const struct old_blocks *old, size_t least,
                       struct group *group)
{
    int err;

    while (!(err = log_begin(volume->log, group, volume->id, least)) &&
           !map_has_room(volume->log, old))
        if ((err = volume->log->disks->new_rows ? log_replay_all(volume->log) : -ENOSPC))
            break;
    return err;
}

/* Writes one group: all `count` blocks if `is_atomic`, and otherwise as many as fit. */
static int write_some(const struct volume *volume, uint64_t block, size_t *count, const char *data,
                      bool is_atomic)
{
    struct old_blocks old;
    struct group group;
    int err = look_at_old_blocks(volume, block, *count, &old);

    if (err || (err = begin_write(volume, &old, is_atomic ? *count : 1, &group)))
        return err;
    *count = viola_min(*count, group.block_room);
    note_replaced(&group, &old, *count);
    for (size_t done = 0, part; done < *count; done += part) {
        part = blocks_in_row(block + done, block + *count);
        log_add_blocks(&group, block + done, data + done * BLOCK_BYTES, part);
    }
    err = log_publish(&group);
    for (size_t i = 0; !err && i < group.record_count; i++)
        pending_add(volume->log, &group, i, old.adds_row[i]);
    return err;
}

int volume_write(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    uint64_t first = request->offset / BLOCK_BYTES, total = request->length / BLOCK_BYTES;
    bool is_atomic = total <= MOST_SPAN;
    struct viola_lock lock;
    int err = 0;

    viola_lock(node, &lock, first, total, VIOLA_EXCLUSIVE);
    for (size_t done = 0, count; !err && done < total; done += count) {
        count = is_atomic ? total : blocks_in_row(first + done, first + total);
        err = write_some(volume, first + done, &count,
                         (const char *)request->data + done * BLOCK_BYTES, is_atomic);
    }
    viola_unlock(node, &lock);
    return err;
}

/* A record with only a note drops its blocks. The note counts them, for tools that read members. */
static int clear_in_row(const struct volume *volume, uint64_t block, size_t count)
{
    static const struct old_blocks nothing;
    struct old_blocks old;
    struct group group;
    int err = look_at_old_blocks(volume, block, count, &old);

    if (err || memcmp(old.charges, nothing.charges, sizeof(old.charges)) == 0 ||
        (err = log_begin(volume->log, &group, volume->id, 0)))
        return err;
    note_replaced(&group, &old, count);
    log_add_note(&group, block, count, &group.replaced.blocks, sizeof(group.replaced.blocks));
    err = log_publish(&group);
    if (!err)
        pending_add(volume->log, &group, 0, false);
    return err;
}

int volume_clear(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    uint64_t block = request->offset / BLOCK_BYTES, end = block + request->length / BLOCK_BYTES;
    uint64_t pending_key = 0;
    struct viola_lock lock;
    int err = 0;

    if (request->flags & VIOLA_NO_HOLE)
        return -EOPNOTSUPP;
    viola_lock(node, &lock, block, end - block, VIOLA_EXCLUSIVE);
    for (unsigned rows = 1;
         !err && !(err = map_seek(volume->log, volume->id, &block, end, &pending_key)) &&
         block < end;
         rows++) {
        err = clear_in_row(volume, block, blocks_in_row(block, end));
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
