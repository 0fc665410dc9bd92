/* page_runs.c: a checkpoint writes the pages that lie end to end in one request. */

#include "store/btree/cache.h"

#define PAGES_PER_RUN (STAGING_BYTES / BLOCK_BYTES)
#define PARALLEL_RUNS 16

static bool lies_before(struct link *a, struct link *b)
{
    return LIST_ITEM(a, struct page)->self.place.addresses[0] <
           LIST_ITEM(b, struct page)->self.place.addresses[0];
}

static bool follows(const struct place *earlier, const struct place *place)
{
    for (size_t i = 0; i < MOST_COPIES; i++)
        if (place->addresses[i] != (earlier->addresses[i] ? earlier->addresses[i] + 1 : 0))
            return false;
    return true;
}

static int write_next_run(struct store *store, char *buffer)
{
    struct page *run[PAGES_PER_RUN], *page;
    size_t count = 0;

    while (count < PAGES_PER_RUN && (page = list_first(&store->pages.frozen, struct page)) &&
           (!count || follows(&run[count - 1]->self.place, &page->self.place))) {
        cache_begin_write(page);
        memcpy(buffer + count * BLOCK_BYTES, page->header, BLOCK_BYTES);
        run[count++] = page;
    }

    int err = count ? copies_write(store, &run[0]->self.place, buffer, count * BLOCK_BYTES) : 0;
    for (size_t i = 0; i < count; i++)
        cache_end_write(run[i], err);
    return err;
}

static int write_runs(void *context, size_t unused)
{
    struct store *store = context;
    int err = 0;

    while (!err && !list_is_empty(&store->pages.frozen)) {
        char *buffer = buffer_get(&store->staging, STAGING_BYTES);

        err = write_next_run(store, buffer);
        viola_buffer_put(buffer);
    }
    return err;
}

int cache_write_runs(struct store *store)
{
    list_sort(&store->pages.frozen, lies_before);
    return viola_parallel(PARALLEL_RUNS, write_runs, store);
}
