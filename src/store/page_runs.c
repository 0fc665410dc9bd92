/*
 * page_runs.c: a checkpoint writes the pages that lie end to end in one request.
 *
 * The list only says where to look, since others write frozen pages meanwhile, and reuse their
 * frames.
 */
#include <stdlib.h>
#include <string.h>

#include "store/cache.h"

#define PAGES_PER_RUN (STAGING_BYTES / BLOCK_BYTES)
#define PARALLEL_RUNS 16

struct runs {
    struct store *store;
    struct page **pages; /* in order of place */
    size_t count, next;
};

static int compare_places(const void *a, const void *b)
{
    uint64_t left = (*(struct page *const *)a)->self.place.addresses[0];
    uint64_t right = (*(struct page *const *)b)->self.place.addresses[0];

    return (left > right) - (left < right);
}

static bool awaits_writing(const struct runs *runs, const struct page *page)
{
    return page->list == &runs->store->frozen;
}

static bool follows(const struct place *earlier, const struct place *place)
{
    for (size_t i = 0; i < MOST_COPIES; i++)
        if (place->addresses[i] != (earlier->addresses[i] ? earlier->addresses[i] + 1 : 0))
            return false;
    return true;
}

static int write_next_run(struct runs *runs, char *buffer)
{
    while (runs->next < runs->count && !awaits_writing(runs, runs->pages[runs->next]))
        runs->next++;

    struct page **run = runs->pages + runs->next;
    size_t count = 0;
    while (runs->next < runs->count && count < PAGES_PER_RUN && awaits_writing(runs, run[count]) &&
           (!count || follows(&run[count - 1]->self.place, &run[count]->self.place))) {
        cache_begin_write(run[count]);
        memcpy(buffer + count * BLOCK_BYTES, run[count]->header, BLOCK_BYTES);
        count++;
        runs->next++;
    }

    int err =
        count ? copies_write(runs->store, &run[0]->self.place, buffer, count * BLOCK_BYTES) : 0;
    for (size_t i = 0; i < count; i++)
        cache_end_write(run[i], err);
    return err;
}

static int write_runs(void *context, size_t unused)
{
    struct runs *runs = context;
    int err = 0;

    while (!err && runs->next < runs->count) {
        char *buffer = buffer_get(&runs->store->staging, STAGING_BYTES);

        err = write_next_run(runs, buffer);
        viola_buffer_put(buffer);
    }
    return err;
}

int cache_write_runs(struct store *store)
{
    struct runs runs = {store, must_calloc(store->unwritten_pages + 1, sizeof(struct page *))};

    list_for_each (struct page, page, &store->frozen)
        runs.pages[runs.count++] = page;
    qsort(runs.pages, runs.count, sizeof(struct page *), compare_places);

    int err = viola_parallel(PARALLEL_RUNS, write_runs, &runs);
    free(runs.pages);
    return err;
}
