/*
 * cache.h: the pages that are in memory, for all stores together.
 *
 * Any store may take a clean page's frame, but each writes only its own pages, and all of them
 * together keep at most half of the frames unwritten. So no store waits for another's disk.
 */
#pragma once

#include "store/store.h"

enum page_state {
    PAGE_UNUSED,
    PAGE_LOADING,
    PAGE_CLEAN,
    PAGE_DIRTY,
    PAGE_FROZEN, /* dirty, and part of the checkpoint in progress */
};

struct page {
    struct link link; /* in the list for its state, unless it is loading, writing or pinned clean */
    struct list *list;
    struct page *next_in_bucket;
    struct store *store;
    struct pointer self;
    struct page_header *header;
    struct wait_queue settled;
    uint16_t pins;
    uint8_t state;
    bool is_writing, has_bad_copy;
};

/* Fails with -ENOMEM if there are too many stores for the frames. */
int cache_join(struct store *store);
void cache_leave(struct store *store);

/* NULL unless it can be read now. The page is valid until the caller waits. */
struct page *cache_find(struct store *store, const struct pointer *pointer);

/* Tries to bring the page in. It may be gone again by the time the caller looks. */
int cache_load(struct store *store, const struct pointer *pointer);

/* Reads every copy. Returns how many are bad, or an error if all are. */
int cache_verify(struct store *store, const struct pointer *pointer);

void cache_pin(struct page *page);
void cache_unpin(struct page *page);

/* Whether `count` pages can be created without waiting, and a step towards that. */
bool cache_has_frames(size_t count);
int cache_make_room(struct store *store);

/* Writes pages until the store is within its share of unwritten ones. */
int cache_keep_share(struct store *store);
bool cache_is_over_share(const struct store *store);

static inline bool page_can_change(const struct page *page)
{
    return !page->is_writing && page->state != PAGE_FROZEN;
}

/* Writes the page, or waits for whoever does. */
int cache_write(struct page *page);
int cache_write_frozen(struct store *store);

/* page_runs.c: writes the frozen pages that nobody else is writing. */
int cache_write_runs(struct store *store);

/* For one who writes an unwritten page itself. The first seals it. */
void cache_begin_write(struct page *page);
void cache_end_write(struct page *page, int err);

/* These do not wait. They take places, which must have been prepared. */
struct page *cache_create(struct store *store, unsigned table, unsigned level);

/* Makes the page dirty, which may give it a new pointer. */
void cache_change(struct page *page);
void cache_discard(struct page *page);

/* Frees the place of a page that no root will point to from now on. */
void cache_retire(struct store *store, const struct pointer *pointer);
void cache_freeze(struct store *store);
