/*
 * read_ahead.c: a scan of a table loads the pages that lie close together in one request.
 *
 * A page is missed in the course of a scan if the siblings before it are in memory. The more of
 * them are, the more pages are read ahead, so random lookups seldom cause any. A page that does not
 * pass its checks here is left to cache_load(), which tries its other copies.
 */
#include "store/btree/tree.h"

#define MOST_PAGES 16
#define BLOCKS_PER_PAGE 2 /* on average, with the gaps between the pages */
#define SPARE_FRAMES 64   /* that are left for pages that are needed now */

struct batch {
    size_t count;
    struct pointer pointers[MOST_PAGES];
    uint64_t offsets[MOST_PAGES];
    struct copy start; /* of the range that holds the first copy of each page */
    uint64_t end;
};

static size_t cached_before(const struct page *parent, size_t index)
{
    size_t count = 0;

    while (count < min_u64(index, MOST_PAGES - 1) &&
           cache_has(parent->store, entry_value(parent, index - count - 1)))
        count++;
    return count;
}

static bool add_page(struct store *store, struct batch *batch, const struct pointer *pointer)
{
    struct copy copy;

    if (pointer->stamp == POISONED_STAMP || cache_has(store, pointer) ||
        !copy_at(store, &pointer->place, 0, &copy))
        return false;
    if (!batch->count)
        batch->start = copy;

    uint64_t start = min_u64(batch->start.offset, copy.offset);
    uint64_t end = max_u64(batch->end, copy.offset + BLOCK_BYTES);
    if (copy.edge != batch->start.edge ||
        end - start > (batch->count + 1) * BLOCKS_PER_PAGE * BLOCK_BYTES)
        return false;
    batch->start.offset = start;
    batch->end = end;
    batch->pointers[batch->count] = *pointer;
    batch->offsets[batch->count++] = copy.offset;
    return true;
}

static void load_batch(struct store *store, const struct batch *batch)
{
    uint64_t length = batch->end - batch->start.offset;
    char *buffer = cache_has_frames(batch->count + SPARE_FRAMES) ? buffer_try(length) : NULL;
    struct page *pages[MOST_PAGES];

    if (!buffer)
        return;
    /* A damaged parent may name a page twice. */
    for (size_t i = 0; i < batch->count; i++)
        pages[i] = cache_has(store, &batch->pointers[i])
                       ? NULL
                       : cache_take_frame(store, &batch->pointers[i]);

    int err = copy_read(batch->start, buffer, length);
    store->pages.reads++;
    for (size_t i = 0; i < batch->count; i++) {
        if (!pages[i])
            continue;
        memcpy(pages[i]->header, buffer + (batch->offsets[i] - batch->start.offset), BLOCK_BYTES);
        cache_end_load(pages[i], !err && page_is_intact(store, &pages[i]->self, pages[i]->header));
    }
    viola_buffer_put(buffer);
}

void tree_read_ahead(struct store *store, const struct path *path)
{
    if (!path->depth)
        return;

    const struct page *parent = path_leaf(path);
    size_t index = path->indexes[path->depth - 1];
    size_t end = min_u64(index + 1 + cached_before(parent, index), parent->header->count);
    struct batch batch = {0};

    while (index < end && add_page(store, &batch, entry_value(parent, index)))
        index++;
    if (batch.count > 1)
        load_batch(store, &batch);
}
