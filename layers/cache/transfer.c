/* transfer.c: data on its way between a request and the slots, in as few pieces as they allow. */
#include <string.h>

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

static int transfer_run(void *context, size_t index)
{
    const struct transfer *transfer = context;
    struct cache *cache = transfer->cache;
    unsigned first = transfer->runs[index].first;
    uint32_t slot = transfer->window->entries[first].slot;
    uint64_t offset = (transfer->window->first + first) * BLOCK_BYTES;
    uint64_t length = viola_min(transfer->runs[index].count * BLOCK_BYTES,
                                transfer->request->offset + transfer->request->length - offset);
    char *data = (char *)transfer->request->data + (offset - transfer->request->offset);
    bool reads = transfer->op == VIOLA_READ;

    if (cache->ram) {
        char *kept = ram_slot(cache->ram, slot);

        memcpy(reads ? data : kept, reads ? kept : data, length);
        return 0;
    }

    struct viola_request request = {transfer->op, 0, slot * BLOCK_BYTES, length, data};
    int err = guard_check(cache, viola_submit(cache->fast, &request));
    if (!err && reads &&
        guard_distrusts(cache, &transfer->window->entries[first], transfer->runs[index].count))
        err = -EIO;
    if (err && reads && !(transfer->window->dirty >> first & 1))
        return viola_read(cache->child, data, length, offset);
    return err;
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

int slots_write(struct cache *cache, struct window *window, uint32_t mask, uint32_t fresh,
                uint32_t flags, const struct viola_request *request)
{
    struct transfer transfer = {cache, window, request, VIOLA_WRITE};

    if (!fresh)
        return transfer_blocks(&transfer, mask);
    if (!pool_await(cache, viola_count_bits(fresh)))
        return -ENOSPC;

    uint64_t ticket = pool_take(cache, window, fresh);
    viola_for_each_bit (i, fresh) {
        uint32_t heat =
            window->valid >> i & 1 ? window->entries[i].state & (IS_HOT | IS_RECENT) : 0;

        window_set(cache, window, 1U << i, IS_USED | flags | heat);
    }

    int err = transfer_blocks(&transfer, mask);
    if (!err)
        err = owners_store(cache, window, fresh);
    if (!err)
        err = window_store(cache, window, fresh);
    pool_give_back(cache, ticket);
    return err;
}
