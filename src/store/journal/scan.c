/*
 * scan.c: reading the journal back.
 *
 * The stream ends at the first block that no copy has. That is a torn last batch, unless a block of
 * a later batch shows that the missing one had been durable.
 */
#include "store/journal/scan.h"

#include <stdlib.h>

struct ring {
    struct store *store;
    struct journal_block **blocks; /* by index: the newest copy, or NULL if none is needed */
    size_t count, kept_count, copies;
    size_t *failures; /* by index: the copies that could not be read */
};

static void consider(const struct store *store, struct ring *ring, size_t index,
                     const struct journal_block *block)
{
    struct journal_block **kept = &ring->blocks[index];

    if (block->lsn + block->length <= store->saved.record_lsn ||
        (*kept && block->lsn < (*kept)->lsn) || block->index != index ||
        block->length > JOURNAL_ROOM ||
        !is_sealed(block, sizeof(*block), JOURNAL_MAGIC, &store->label.seal.owner))
        return;
    ring->kept_count += !*kept;
    *kept = *kept ? *kept : must_calloc(1, sizeof(**kept));
    **kept = *block;
}

static void read_part(struct ring *ring, struct copy start, size_t first, size_t count)
{
    struct store *store = ring->store;
    struct journal_block *blocks = buffer_get(&store->staging, count * BLOCK_BYTES);
    int err = copy_read((struct copy){start.edge, start.offset + first * BLOCK_BYTES}, blocks,
                        count * BLOCK_BYTES);

    for (size_t i = 0; !err && i < count; i++)
        consider(store, ring, first + i, &blocks[i]);
    viola_buffer_put(blocks);
    /* One bad sector must not hide its neighbours. */
    for (size_t i = 0; err && count > 1 && i < count; i++)
        read_part(ring, start, first + i, 1);
    if (err && err != VIOLA_CORRUPT && count == 1)
        ring->failures[first]++;
}

static int read_copies_on(void *context, size_t slot)
{
    const size_t step = STAGING_BYTES / BLOCK_BYTES;
    struct ring *ring = context;
    struct viola_child *edge = ring->store->members[slot].edge;
    struct place place = layout_journal_place(ring->store, 0);

    for (size_t i = 0; i < MOST_COPIES && place.addresses[i]; i++, ring->copies++)
        for (size_t first = 0; first < ring->count; first += step)
            read_part(ring, (struct copy){edge, address_offset(place.addresses[i])}, first,
                      min_u64(step, ring->count - first));
    return 0;
}

static bool holds(const struct journal_block *block, uint64_t lsn)
{
    return block && block->lsn <= lsn && lsn - block->lsn < block->length;
}

static void gather(const struct ring *ring, struct stream *stream)
{
    size_t index = 0;

    while (index < ring->count && !holds(ring->blocks[index], stream->end))
        index++;
    for (; index < ring->count && holds(ring->blocks[index], stream->end);
         index = (index + 1) % ring->count) {
        const struct journal_block *block = ring->blocks[index];
        size_t skip = stream->end - block->lsn;

        memcpy(stream->bytes + (stream->end - stream->start), block->bytes + skip,
               block->length - skip);
        stream->end += block->length - skip;
    }
    for (size_t i = 0; i < ring->count; i++)
        if (ring->blocks[i])
            stream->durable = max_u64(stream->durable, ring->blocks[i]->batch_lsn);
}

static size_t unjournalled_bytes(const struct store *store)
{
    const struct tail_header *tail = store->tail.header;

    return min_u64(subtract_or_zero(tail->head, tail->durable), tail->ring_bytes);
}

static void add_tail(const struct store *store, struct stream *stream)
{
    const struct tail_header *tail = store->tail.header;

    stream->durable = max_u64(stream->durable, tail->durable);
    if (!tail->loss && tail->head > stream->end && tail->durable <= stream->end &&
        tail->head - stream->end <= tail->ring_bytes) {
        tail_copy(store, stream->end, stream->bytes + (stream->end - stream->start),
                  tail->head - stream->end);
        stream->end = tail->head;
    }
}

static void keep_unsure_blocks(const struct ring *ring, struct stream *stream)
{
    for (size_t i = 0; i < ring->count; i++) {
        const struct journal_block *each = ring->blocks[i];

        if (each && each->length && each->lsn >= stream->durable && each->lsn < stream->written)
            *APPEND(stream->unsure, stream->unsure_count) = *each;
    }
}

static void keep_whole_entries(const struct store *store, struct stream *stream)
{
    uint64_t lsn = stream->start;

    while (stream->end - lsn >= sizeof(struct entry_header)) {
        const struct entry_header *entry = stream_entry(stream, lsn);

        if (entry->size < sizeof(*entry) || entry->size % 8 || entry->size > ENTRY_BYTES ||
            entry->size > stream->end - lsn || !entry_is_valid(store, entry))
            break;
        lsn += entry->size;
    }
    stream->end = lsn;
}

int journal_scan(struct store *store, bool has_tail, struct stream *stream)
{
    size_t count = store->label.geometry.journal_blocks;
    struct ring ring = {store, must_calloc(count, sizeof(struct journal_block *)), count,
                        .failures = must_calloc(count, sizeof(size_t))};
    bool is_unreadable = false;

    holders_in_parallel(store, read_copies_on, &ring);
    *stream = (struct stream){
        must_calloc(ring.kept_count * BLOCK_BYTES + (has_tail ? unjournalled_bytes(store) : 0), 1),
        store->saved.record_lsn, store->saved.record_lsn, .durable = store->saved.table_lsn};
    gather(&ring, stream);
    stream->written = stream->end;
    if (has_tail)
        add_tail(store, stream);
    keep_whole_entries(store, stream);
    keep_unsure_blocks(&ring, stream);
    for (size_t i = 0; i < count; i++) {
        is_unreadable |= ring.failures[i] == ring.copies;
        free(ring.blocks[i]);
    }
    free(ring.failures);
    free(ring.blocks);

    if (viola_is_accepted(store->node) || (stream->end >= stream->durable && !is_unreadable))
        return 0;
    return viola_fail(store->node, is_unreadable ? EIO : EBADMSG,
                      "every copy of a part of its journal is %s, so flushed writes may be lost; "
                      "check the disks first, or 'violactl accept %s' opens it without them",
                      is_unreadable ? "unreadable" : "damaged", store->node->name);
}
