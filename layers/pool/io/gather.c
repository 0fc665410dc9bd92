/*
 * gather.c: merging small writes to new blocks that arrive together into one write to the member.
 *
 * The allocator places such writes end to end, wherever they are in their volumes. The first one
 * yields so that others can join, and then writes for all. None is acknowledged before that write.
 */

#include "io.h"

/* One write that has joined. It lives on the stack of its request's fiber. */
struct part {
    struct part *next;
    const struct viola_request *request;
    struct viola_event ended;
    bool has_ended;
    int err;
};

struct gathering {
    struct gathering *next;
    uint64_t address, length;
    struct part first, *last;
};

static int join(struct gathering *gathering, const struct viola_request *request)
{
    struct part part = {.request = request};

    gathering->last->next = &part;
    gathering->last = &part;
    gathering->length += request->length;
    while (!part.has_ended)
        viola_wait(&part.ended, VIOLA_FOREVER);
    return part.err;
}

static int write_at(struct pool *pool, const void *data, uint64_t length, uint64_t address)
{
    return viola_write(viola_member(pool->node, address_slot(address)), data, length,
                       address_offset(address), 0);
}

static int write_all(struct pool *pool, const struct gathering *gathering)
{
    char *buffer = viola_buffer_get(pool->node, gathering->length), *at = buffer;

    for (const struct part *part = &gathering->first; part; part = part->next) {
        memcpy(at, part->request->data, part->request->length);
        at += part->request->length;
    }

    int err = write_at(pool, buffer, gathering->length, gathering->address);
    viola_buffer_put(buffer);
    for (struct part *part = gathering->first.next; part; part = part->next) {
        part->err = err;
        part->has_ended = true;
        viola_wake(&part->ended);
    }
    return err;
}

int gather_write(struct pool *pool, const struct viola_request *request, uint64_t address)
{
    for (struct gathering *open = pool->gatherings; open; open = open->next)
        if (open->address + open->length / BLOCK_BYTES == address &&
            open->length + request->length <= GATHERED_BYTES)
            return join(open, request);

    struct gathering own = {
        pool->gatherings, address, request->length, {.request = request}, &own.first};
    struct gathering **link = &pool->gatherings;

    pool->gatherings = &own;
    viola_sleep(0);
    while (*link != &own)
        link = &(*link)->next;
    *link = own.next;
    return own.first.next ? write_all(pool, &own)
                          : write_at(pool, request->data, request->length, address);
}
