/*
 * io.c: reading and writing a volume.
 *
 * Invariants:
 *  - A block is overwritten only if no other version holds it, and no power cut can change that.
 *  - Any other write goes to a new place, which is mapped only after the data has been written.
 *  - A thin child keeps no block of zeroes, so the pool makes a hole for such a block itself.
 */

#include "io.h"

#define PIECES_PER_BATCH 8
#define LONGEST_TRIMMING VIOLA_SECOND
#define STREAMING_BLOCKS 32 /* a write this long is taken to start a stream */

struct transfer {
    struct pool *pool;
    const struct viola_request *request;
    const uint64_t *addresses;
    uint16_t starts[TRANSFER_BLOCKS + 1];
};

static int transfer_run(void *context, size_t index)
{
    const struct transfer *transfer = context;
    const struct viola_request *request = transfer->request;
    uint64_t first = transfer->starts[index], address = transfer->addresses[first];
    uint64_t skip = first * BLOCK_BYTES,
             length = (transfer->starts[index + 1] - first) * BLOCK_BYTES;

    if (address)
        return viola_forward_part(viola_member(transfer->pool->node, address_slot(address)),
                                  request, skip, length, address_offset(address));
    if (request->op == VIOLA_READ)
        memset((char *)request->data + skip, 0, length);
    return 0;
}

int transfer_blocks(struct pool *pool, const struct viola_request *request,
                    const uint64_t *addresses)
{
    struct transfer transfer;
    size_t count = request->length / BLOCK_BYTES, runs = 0;

    transfer.pool = pool;
    transfer.request = request;
    transfer.addresses = addresses;
    for (size_t i = 0; i < count; i++)
        if (!i || addresses[i] != addresses[i - 1] + (addresses[i - 1] != 0))
            transfer.starts[runs++] = (uint16_t)i;
    transfer.starts[runs] = (uint16_t)count;
    return runs == 1 ? transfer_run(&transfer, 0) : viola_parallel(runs, transfer_run, &transfer);
}

int version_read(struct pool *pool, struct version *version, const struct viola_request *request)
{
    uint64_t first = request->offset / BLOCK_BYTES, count = request->length / BLOCK_BYTES;
    uint64_t addresses[TRANSFER_BLOCKS];
    struct viola_lock lock;
    int err = 0;

    lock_blocks(pool, &lock, version, first, count, VIOLA_SHARED);
    for (uint64_t done = 0; !err && done < count;) {
        struct record record;

        err = map_load(pool, version, (first + done) / ROW_BLOCKS, &record);
        for (uint64_t i = (first + done) % ROW_BLOCKS; !err && i < ROW_BLOCKS && done < count; i++)
            addresses[done++] = entry_address(record.entries[i]);
    }
    if (!err)
        err = transfer_blocks(pool, request, addresses);
    viola_unlock(pool->node, &lock);
    return err;
}

int volume_read(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);

    return version_read(volume->pool, volume->version, request);
}

enum placement {
    OVERWRITES,
    FILLS_HOLE,
    LEAVES_SHARED,
};

/* One write request. Element 0 of each array is for the block `first`. */
struct write {
    struct pool *pool;
    struct version *version;
    uint64_t first, count, stream;
    uint64_t addresses[TRANSFER_BLOCKS];
    struct version *sole_holders[TRANSFER_BLOCKS]; /* the one other holder of the old block */
    uint8_t placements[TRANSFER_BLOCKS];
    struct viola_allocation pieces[PIECES_PER_BATCH];
    size_t piece_count;
};

/* Returns the allocator's stream for a long or sequential write, and zero for any other. */
static uint64_t follow_stream(struct volume *volume, uint64_t first, uint64_t count)
{
    struct stream *stream = volume->streams;

    while (stream < volume->streams + TRACKED_STREAMS && stream->next_block != first)
        stream++;
    if (stream < volume->streams + TRACKED_STREAMS) {
        stream->was_hit = true;
    } else {
        while ((stream = &volume->streams[volume->hand++ % TRACKED_STREAMS])->was_hit)
            stream->was_hit = false;
        stream->name = 0;
    }
    if (!stream->name && (stream->was_hit || count >= STREAMING_BLOCKS))
        stream->name = ++volume->pool->last_stream;
    stream->next_block = first + count;
    return stream->name;
}

/* Until the commit that unshared a block is durable, a power cut could make it shared again. */
static int await_unsharing(struct pool *pool)
{
    uint64_t unshared = pool->unshared;
    int err = pool->unshared_durably < unshared ? viola_sync(pool->node) : 0;

    if (!err)
        pool->unshared_durably = viola_max(pool->unshared_durably, unshared);
    return err;
}

static int plan_placements(struct write *write)
{
    uint64_t end = write->first + write->count;
    bool may_have_been_shared = false, overwrites = false;

    for (uint64_t done = 0; done < write->count;) {
        uint64_t row = (write->first + done) / ROW_BLOCKS;
        struct sharers sharers;
        struct record record;
        int err = map_load(write->pool, write->version, row, &record);

        if (!err)
            err = map_sharers(write->pool, write->version, row, &record,
                              row_mask(row, write->first, end), &sharers);
        if (err)
            return err;
        for (uint64_t i = (write->first + done) % ROW_BLOCKS; i < ROW_BLOCKS && done < write->count;
             i++, done++) {
            uint64_t entry = record.entries[i];
            bool is_own =
                (entry & PRIVATE) && record.id >= family_write_target(write->version)->saved.id;

            write->placements[done] = !entry                 ? FILLS_HOLE
                                      : sharers.any >> i & 1 ? LEAVES_SHARED
                                                             : OVERWRITES;
            write->addresses[done] = entry_address(entry);
            write->sole_holders[done] = sole_sharer(&sharers, i);
            may_have_been_shared |= write->placements[done] == OVERWRITES && !is_own;
            overwrites |= write->placements[done] == OVERWRITES;
        }
    }
    if (overwrites && !space_allows_overwrites(write->pool, write->version))
        return -ENOSPC;
    return may_have_been_shared ? await_unsharing(write->pool) : 0;
}

/* What is reserved for others is checked again afterwards, since allocating may wait. */
static int allocate_piece(struct write *write, uint64_t at, struct viola_allocation *piece)
{
    struct pool *pool = write->pool;
    int64_t allowance = space_allowance(pool, write->version);
    uint64_t most, count = 1;
    uint32_t slot = space_stripe(pool, write->version->saved.family, write->first + at, &most);

    while ((int64_t)count < allowance && count < most && at + count < write->count &&
           write->placements[at + count] != OVERWRITES)
        count++;

    int err = allowance > 0
                  ? viola_allocate(pool->node, piece, slot, count * BLOCK_BYTES, write->stream)
                  : -ENOSPC;
    if (!err && space_allowance(pool, write->version) < 0) {
        viola_allocation_end(pool->node, piece);
        err = -ENOSPC;
    }
    if (err == -ENOSPC && !pool->has_run_full) {
        pool->has_run_full = true;
        viola_jobs_wake(pool->node);
    }
    return err;
}

/* Allocates up to PIECES_PER_BATCH runs, and advances `end` past the blocks that have a place. */
static int allocate_batch(struct write *write, uint64_t *end)
{
    while (*end < write->count) {
        struct viola_allocation *piece = &write->pieces[write->piece_count];

        if (write->placements[*end] == OVERWRITES) {
            ++*end;
            continue;
        }
        if (write->piece_count == PIECES_PER_BATCH)
            break;

        int err = allocate_piece(write, *end, piece);
        if (err)
            return err;
        write->piece_count++;
        for (uint64_t done = 0; done < piece->length; done += BLOCK_BYTES)
            write->addresses[(*end)++] = address_of(piece->slot, piece->offset + done);
    }
    return 0;
}

static int map_row(const struct write *write, struct edit *edit, uint64_t row, uint32_t mask)
{
    struct version *version = write->version;
    struct effects effects;
    struct record record;
    int64_t placed = 0, filled = 0;
    int err = map_load(write->pool, version, row, &record);

    if (err)
        return err;

    struct version *owner = map_claim(version, &record);
    effects.count = 0;
    viola_for_each_bit (i, mask) {
        uint64_t at = row * ROW_BLOCKS + i - write->first;

        record.entries[i] = write->addresses[at] | PRIVATE;
        if (write->placements[at] == OVERWRITES)
            continue;
        placed++;
        filled += write->placements[at] == FILLS_HOLE;
        effects_add(&effects, (struct effect){KEEP, NULL, write->addresses[at], 1});
        if (write->sole_holders[at])
            effects_add(&effects,
                        (struct effect){ADD_EXCLUSIVE, write->sole_holders[at], .amount = 1});
    }
    if (!placed)
        return 0;
    effects_add(&effects, (struct effect){ADD_EXCLUSIVE, version, .amount = placed});
    if (filled)
        effects_add(&effects, (struct effect){ADD_USED, version, .amount = filled});
    if (record.id != owner->saved.id)
        effects_add(&effects, (struct effect){LIST_ROWS, owner, row, 1});
    err = edit_row(edit, row, &effects);
    if (!err && record.id != owner->saved.id)
        edit_put(edit, owner, row, record.entries);
    else if (!err)
        edit_patch(edit, owner, row, record.entries, viola_lowest_bit(mask),
                   32 - (uint64_t)__builtin_clz(mask));
    return err;
}

/* Not inlined, so that an overwrite does not pay for this function's large stack frame. */
static __attribute__((noinline)) int map_batch(const struct write *write, uint64_t first,
                                               uint64_t end)
{
    uint64_t row = first / ROW_BLOCKS, end_row = viola_divide_up(end, ROW_BLOCKS);
    struct viola_lock lock;
    struct edit edit;
    int err = 0;

    lock_rows(write->pool, &lock, write->version, row, end_row);
    edit_begin(&edit, write->pool, write->version);
    for (; !err && row < end_row; row++)
        err = map_row(write, &edit, row, row_mask(row, first, end));
    if (!err)
        err = edit_commit(&edit);
    viola_unlock(write->pool->node, &lock);
    return err;
}

static int write_batch(struct write *write, const struct viola_request *request, uint64_t *done)
{
    struct viola_request part = *request;
    uint64_t start = *done;
    int err = allocate_batch(write, done);

    part.length = (*done - start) * BLOCK_BYTES;
    if (request->op == VIOLA_WRITE)
        part.data = (char *)request->data + start * BLOCK_BYTES;
    bool is_small_and_new = request->op == VIOLA_WRITE && part.length <= GATHERED_BYTES / 4 &&
                            write->piece_count == 1 && write->pieces[0].length == part.length;
    if (!err)
        err = is_small_and_new ? gather_write(write->pool, &part, write->addresses[start])
                               : transfer_blocks(write->pool, &part, write->addresses + start);
    if (!err && write->piece_count)
        err = map_batch(write, write->first + start, write->first + *done);
    if (!write->piece_count)
        return err;
    while (err && write->piece_count)
        viola_allocation_abandon(write->pool->node, &write->pieces[--write->piece_count]);
    while (write->piece_count)
        viola_allocation_end(write->pool->node, &write->pieces[--write->piece_count]);
    space_show(write->pool);
    viola_note_scattered(write->pool->node,
                         write->version->saved.family * FAMILY_BLOCKS + write->first + start,
                         *done - start);
    return err;
}

static int try_write(struct volume *volume, const struct viola_request *request, uint64_t stream)
{
    struct viola_lock lock;
    struct write write;

    write.pool = volume->pool;
    write.version = volume->version;
    write.first = request->offset / BLOCK_BYTES;
    write.count = request->length / BLOCK_BYTES;
    write.stream = stream;
    write.piece_count = 0;
    lock_blocks(write.pool, &lock, write.version, write.first, write.count, VIOLA_EXCLUSIVE);

    int err = plan_placements(&write);
    for (uint64_t done = 0; !err && done < write.count;)
        err = write_batch(&write, request, &done);
    viola_unlock(write.pool->node, &lock);
    return err;
}

/* After a rollback, a volume gets its reserved space back only as the reclaim job frees it. Writes
 * must not wait during a withdrawal, which waits for them while holding the catalog that the job
 * may need. */
static bool may_await_space(const struct volume *volume)
{
    return (volume->version->saved.flags & IS_RESERVED) && volume->pool->is_reclaiming &&
           !volume->pool->is_withdrawing;
}

static int write_data(struct volume *volume, const struct viola_request *request, uint64_t stream)
{
    for (;;) {
        bool may_wait = may_await_space(volume);
        int err = try_write(volume, request, stream);

        /* A thin child counts freed blocks as room only once they are trimmed. */
        if (err == -ENOSPC && volume->pool->is_thin) {
            bool has_more =
                viola_trim_freed(volume->pool->node, viola_now() + LONGEST_TRIMMING) == -ETIMEDOUT;

            err = try_write(volume, request, stream);
            if (err == -ENOSPC && has_more && (volume->version->saved.flags & IS_RESERVED))
                continue;
        }
        if (err != -ENOSPC || !may_wait)
            return err;
        if (may_await_space(volume))
            viola_wait(&volume->pool->reclaimed, VIOLA_FOREVER);
    }
}

int volume_write(struct viola_node *node, const struct viola_request *request)
{
    struct volume *volume = viola_state(node);
    uint64_t stream =
        follow_stream(volume, request->offset / BLOCK_BYTES, request->length / BLOCK_BYTES);
    int err = 0;

    if (!volume->pool->is_thin || request->op != VIOLA_WRITE)
        return write_data(volume, request, stream);
    for (uint64_t done = 0, length; !err && done < request->length; done += length) {
        char *data = (char *)request->data + done;
        bool is_hole = viola_is_zero(data, BLOCK_BYTES);

        for (length = BLOCK_BYTES; done + length < request->length &&
                                   viola_is_zero(data + length, BLOCK_BYTES) == is_hole;)
            length += BLOCK_BYTES;

        struct viola_request part = {VIOLA_WRITE, request->flags, request->offset + done, length,
                                     data};
        err = is_hole ? clear_range(volume, &part) : write_data(volume, &part, stream);
    }
    return err;
}

static int zero_without_holes(struct viola_node *node, const struct viola_request *request)
{
    int err = request->flags & VIOLA_FAST_ZERO ? -EOPNOTSUPP : 0;

    for (uint64_t done = 0; !err && done < request->length; done += TRANSFER_BLOCKS * BLOCK_BYTES) {
        if (done)
            viola_sleep(0);
        err = volume_write(node,
                           &(struct viola_request){
                               VIOLA_ZERO, VIOLA_NO_HOLE, request->offset + done,
                               viola_min(request->length - done, TRANSFER_BLOCKS * BLOCK_BYTES)});
    }
    return err;
}

int volume_clear(struct viola_node *node, const struct viola_request *request)
{
    if (request->op == VIOLA_ZERO && (request->flags & VIOLA_NO_HOLE))
        return zero_without_holes(node, request);
    return clear_range(viola_state(node), request);
}
