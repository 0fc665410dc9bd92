/* transfer.c: copies data between a request and the slots, in as few operations as possible. */

#include "cache.h"

struct transfer {
    struct cache *cache;
    const struct window *window;
    const struct viola_request *request;
    enum viola_op op;
    struct {
        uint8_t first, count;
    } runs[WINDOW_BLOCKS];
};

static int read_slots(struct cache *cache, uint64_t block, const struct entry *entries,
                      size_t count, char *data)
{
    int err = viola_read(cache->fast, data, count * BLOCK_BYTES, entries->slot * BLOCK_BYTES);

    if (viola_has_lost_writes(cache->fast))
        record_fast_result(cache, -EIO);
    return record_fast_result(cache,
                              err ? err : checksums_verify(cache, block, entries, count, data));
}

/* A request ends within a cached block only if the child has grown since it began. */
static int read_start_of_slot(struct cache *cache, uint64_t block, const struct entry *entry,
                              char *data, size_t length)
{
    char *whole = viola_buffer_get(cache->node, BLOCK_BYTES);
    int err = read_slots(cache, block, entry, 1, whole);

    memcpy(data, whole, length);
    viola_buffer_put(whole);
    return err;
}

static int read_run(struct cache *cache, uint64_t block, const struct entry *entries, char *data,
                    uint64_t length)
{
    size_t count = length / BLOCK_BYTES;
    int err = count ? read_slots(cache, block, entries, count, data) : 0;

    if (!err && length % BLOCK_BYTES)
        err = read_start_of_slot(cache, block + count, entries + count, data + count * BLOCK_BYTES,
                                 length % BLOCK_BYTES);
    if (err && !(entries->state & IS_DIRTY))
        return viola_read(cache->child, data, length, block * BLOCK_BYTES);
    return err;
}

static int transfer_run(void *context, size_t index)
{
    const struct transfer *transfer = context;
    struct cache *cache = transfer->cache;
    const struct entry *entries = &transfer->window->entries[transfer->runs[index].first];
    uint64_t block = transfer->window->first + transfer->runs[index].first;
    uint64_t skip = block * BLOCK_BYTES - transfer->request->offset;
    uint64_t length =
        viola_min(transfer->runs[index].count * BLOCK_BYTES, transfer->request->length - skip);
    char *data = (char *)transfer->request->data + skip;
    bool reads = transfer->op == VIOLA_READ;

    if (cache->ram) {
        char *kept = ram_slot(cache->ram, entries->slot);

        memcpy(reads ? data : kept, reads ? kept : data, length);
        return 0;
    }
    if (reads)
        return read_run(cache, block, entries, data, length);
    return record_fast_result(
        cache, viola_write(cache->fast, data, length, entries->slot * BLOCK_BYTES, 0));
}

static int transfer_blocks(struct transfer *transfer, uint32_t mask)
{
    const struct entry *entries = transfer->window->entries;
    size_t count = 0;

    viola_for_each_bit (i, mask) {
        if (count && (mask >> (i - 1) & 1) && entries[i].slot == entries[i - 1].slot + 1 &&
            !((entries[i].state ^ entries[i - 1].state) & IS_DIRTY)) {
            transfer->runs[count - 1].count++;
        } else {
            transfer->runs[count].first = (uint8_t)i;
            transfer->runs[count++].count = 1;
        }
    }
    if (!transfer->cache->ram)
        return viola_parallel(count, transfer_run, transfer);
    for (size_t i = 0; i < count; i++)
        transfer_run(transfer, i);
    return 0;
}

int slots_read(struct cache *cache, const struct window *window, uint32_t mask,
               const struct viola_request *request)
{
    return transfer_blocks(&(struct transfer){cache, window, request, VIOLA_READ}, mask);
}

int slots_write(struct cache *cache, struct window *window, uint32_t mask, uint32_t flags,
                const struct viola_request *request)
{
    if (!pool_await(cache, viola_count_bits(mask)))
        return -ENOSPC;

    uint64_t ticket = pool_take(cache, window, mask);
    viola_for_each_bit (i, mask) {
        uint32_t heat =
            window->valid >> i & 1 ? window->entries[i].state & (IS_HOT | IS_RECENT) : 0;

        window_set(cache, window, 1U << i, IS_USED | IS_CHECKED | flags | heat);
    }

    int err = transfer_blocks(&(struct transfer){cache, window, request, VIOLA_WRITE}, mask);
    if (!err)
        err = slots_describe(cache, window, mask, request);
    if (!err)
        err = window_store(cache, window, mask, flags & IS_DIRTY);
    pool_give_back(cache, ticket);
    return err;
}
