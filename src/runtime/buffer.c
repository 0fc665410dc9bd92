/*
 * buffer.c: a buddy allocator over one mapping.
 *
 * Invariants:
 *  - A block of order n is 2^n pages long and starts at a multiple of that.
 *  - Only a block's first page has a meaningful entry; the others are INTERIOR.
 *  - Reserves have mappings of their own, and the pool leaves that many of its bytes unused. The
 *    same goes for memory that layers have charged. Reserves take at most half of the pool, and
 *    charges a quarter.
 */
#include "runtime/buffer.h"

#include <assert.h>
#include <sys/mman.h>

#include "base/locked_memory.h"
#include "base/log.h"

#define HUGE_PAGE_BYTES (2 * MIB)

enum {
    HUGE_PAGE_ORDER = 9,
    TOP_ORDER = 13,
};
static_assert(PAGE_BYTES << TOP_ORDER == BUFFER_LARGEST, "the top order is the largest buffer");

enum page_state {
    INTERIOR,
    FREE,
    TAKEN,
};

struct page {
    struct link link;
    unsigned references;
    uint8_t order, state;
};

static struct {
    char *memory;
    struct page *pages;
    size_t page_count, taken_bytes, reserved_bytes, charged_bytes;
    struct list free[TOP_ORDER + 1];
    struct list reserves, charges;
    char *metadata;
} pool;

struct wait_queue buffer_returned;

static void add_free(size_t index, unsigned order)
{
    pool.pages[index] = (struct page){.order = (uint8_t)order, .state = FREE};
    list_prepend(&pool.free[order], &pool.pages[index].link);
}

static char *memory_of(const struct page *page)
{
    return pool.memory + (size_t)(page - pool.pages) * PAGE_BYTES;
}

void buffer_pool_create(size_t bytes)
{
    bytes = align_down(bytes, HUGE_PAGE_BYTES);
    pool.page_count = bytes / PAGE_BYTES;
    pool.pages = map_lazily(pool.page_count * sizeof(*pool.pages));
    pool.memory = map_lazily(bytes + HUGE_PAGE_BYTES);
    if (!pool.pages || !pool.memory)
        log_fatal("cannot map the buffer pool: %m");
    /* Huge pages are pinned faster, and reach the disk as fewer segments. */
    pool.memory += -(uintptr_t)pool.memory % HUGE_PAGE_BYTES;
    madvise(pool.memory, bytes, MADV_HUGEPAGE);

    size_t index = 0;
    for (unsigned order = TOP_ORDER; order >= HUGE_PAGE_ORDER; order--)
        for (; index + ((size_t)1 << order) <= pool.page_count; index += (size_t)1 << order)
            add_free(index, order);
}

size_t buffer_pool_capacity(void)
{
    return pool.page_count * PAGE_BYTES - pool.reserved_bytes - pool.charged_bytes;
}

size_t buffer_pool_available(void)
{
    return subtract_or_zero(buffer_pool_capacity(), pool.taken_bytes);
}

void buffer_pool_shrink(void)
{
    for (unsigned order = HUGE_PAGE_ORDER; order <= TOP_ORDER; order++)
        list_for_each (struct page, page, &pool.free[order])
            memory_give_back(memory_of(page), PAGE_BYTES << order);
}

void buffer_pool_populate(void)
{
    madvise(pool.memory, pool.page_count * PAGE_BYTES, MADV_POPULATE_WRITE);
    madvise(pool.pages, pool.page_count * sizeof(*pool.pages), MADV_POPULATE_WRITE);
}

static size_t metadata_bytes(void)
{
    return pool.page_count * PAGE_BYTES / 2;
}

void *buffer_metadata_memory(size_t *size)
{
    *size = metadata_bytes();
    if (pool.metadata)
        return pool.metadata;
    pool.metadata = map_lazily(*size);
    if (!pool.metadata)
        log_fatal("cannot map the metadata cache: %m");

    /* Lookups in a large map jump between pages, and huge ones spare the TLB. A small store touches
     * only the two ends of this memory, which stay in small pages. */
    size_t start = HUGE_PAGE_BYTES / 2, end = align_down(*size - *size / 16, PAGE_BYTES);
    if (start < end)
        madvise(pool.metadata + start, end - start, MADV_HUGEPAGE);
    return pool.metadata;
}

void buffer_reserves_populate(void)
{
    list_for_each (struct reserve, reserve, &pool.reserves)
        madvise(reserve->memory, reserve->size, MADV_POPULATE_WRITE);
    list_for_each (struct reserve, charge, &pool.charges)
        madvise(charge->memory, charge->size, MADV_POPULATE_WRITE);
    if (pool.metadata)
        madvise(pool.metadata, metadata_bytes(), MADV_POPULATE_WRITE);
}

static unsigned order_for(size_t size)
{
    return size <= PAGE_BYTES ? 0 : 64 - (unsigned)__builtin_clzll((size - 1) / PAGE_BYTES);
}

size_t buffer_cost(size_t size)
{
    return size ? PAGE_BYTES << order_for(size) : 0;
}

void *buffer_try(size_t size)
{
    unsigned wanted = order_for(size), order = wanted;

    while (order <= TOP_ORDER && list_is_empty(&pool.free[order]))
        order++;
    if (order > TOP_ORDER || PAGE_BYTES << wanted > buffer_pool_available())
        return NULL;

    struct page *page = list_first(&pool.free[order], struct page);
    list_remove(&pool.free[order], &page->link);
    while (order-- > wanted)
        add_free((size_t)(page - pool.pages) + ((size_t)1 << order), order);
    *page = (struct page){.references = 1, .order = (uint8_t)wanted, .state = TAKEN};
    pool.taken_bytes += PAGE_BYTES << wanted;
    return memory_of(page);
}

static void release(struct page *page)
{
    size_t index = (size_t)(page - pool.pages);
    unsigned order = page->order;

    pool.taken_bytes -= PAGE_BYTES << order;
    page->state = INTERIOR;
    for (; order < TOP_ORDER; order++) {
        size_t other = index ^ ((size_t)1 << order);

        if (other >= pool.page_count || pool.pages[other].state != FREE ||
            pool.pages[other].order != order)
            break;
        list_remove(&pool.free[order], &pool.pages[other].link);
        pool.pages[other].state = INTERIOR;
        index &= other;
    }
    add_free(index, order);
}

static struct page *block_containing(const void *data)
{
    size_t index = ((uintptr_t)data - (uintptr_t)pool.memory) / PAGE_BYTES;

    if (index >= pool.page_count)
        return NULL;
    while (pool.pages[index].state == INTERIOR)
        index &= index - 1;
    assert(pool.pages[index].state == TAKEN);
    return &pool.pages[index];
}

static struct reserve *reserve_containing(const void *data)
{
    list_for_each (struct reserve, reserve, &pool.reserves)
        if ((uintptr_t)data - (uintptr_t)reserve->memory < reserve->size)
            return reserve;
    return NULL;
}

size_t buffer_cost_at(const void *data)
{
    const struct page *page = block_containing(data);

    return page ? PAGE_BYTES << page->order : 0;
}

bool buffer_hold(const void *data)
{
    struct page *page = block_containing(data);
    struct reserve *reserve = page ? NULL : reserve_containing(data);

    if (page)
        page->references++;
    else if (reserve)
        reserve->references++;
    return page || reserve;
}

void viola_buffer_put(const void *data)
{
    struct page *page = block_containing(data);

    if (!page) {
        struct reserve *reserve = reserve_containing(data);

        assert(reserve && reserve->references);
        reserve->references--;
    } else if (--page->references == 0) {
        release(page);
    }
    wake_all(&buffer_returned);
}

static bool can_reserve(size_t size)
{
    return pool.reserved_bytes + size <= pool.page_count * PAGE_BYTES / 2;
}

int reserve_charge(struct reserve *reserve, void *memory, size_t size)
{
    if (!can_reserve(size))
        return -ENOMEM;
    *reserve = (struct reserve){.memory = memory, .size = size, .is_charge = true};
    pool.reserved_bytes += size;
    list_append(&pool.charges, &reserve->link);
    return 0;
}

int reserve_create(struct reserve *reserve, size_t size)
{
    size = align_up(max_u64(size, 1), PAGE_BYTES);
    if (size > BUFFER_LARGEST || !can_reserve(size))
        return -ENOMEM;
    char *memory = map_lazily(size);
    if (!memory)
        return -ENOMEM;
    *reserve = (struct reserve){.memory = memory, .size = size};
    pool.reserved_bytes += size;
    list_append(&pool.reserves, &reserve->link);
    return 0;
}

void reserve_destroy(struct reserve *reserve)
{
    if (!reserve->memory)
        return;
    assert(!reserve->references);
    list_remove(reserve->is_charge ? &pool.charges : &pool.reserves, &reserve->link);
    pool.reserved_bytes -= reserve->size;
    if (!reserve->is_charge)
        munmap(reserve->memory, reserve->size);
    *reserve = (struct reserve){0};
}

bool viola_charge_memory(size_t size)
{
    /* Stuck clients may keep what is taken now, and the others must still find buffers. */
    if (pool.charged_bytes + size > pool.page_count * PAGE_BYTES / 4 ||
        buffer_pool_available() < size + buffer_pool_capacity() / 4)
        return false;
    pool.charged_bytes += size;
    /* Free buffers may still be resident. Small charges are not worth faulting them in again. */
    if (size >= HUGE_PAGE_BYTES)
        buffer_pool_shrink();
    return true;
}

void viola_refund_memory(size_t size)
{
    assert(size <= pool.charged_bytes);
    pool.charged_bytes -= size;
    wake_all(&buffer_returned);
}

void *buffer_get(struct reserve *reserve, size_t size)
{
    assert(size <= reserve->size);
    for (;;) {
        void *buffer = buffer_try(size);

        if (buffer)
            return buffer;
        if (!reserve->references) {
            reserve->references = 1;
            return reserve->memory;
        }
        wait_on(&buffer_returned);
    }
}
