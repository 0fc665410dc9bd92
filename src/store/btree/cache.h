/*
 * cache.h: the pages that are in memory, for all stores together. A frame holds one page.
 *
 * Any store may take a clean page's frame, but each store writes only its own pages. All stores
 * together keep at most half of the frames unwritten, so none waits for another's disk.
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

/* NULL unless the page is in memory. The result is valid until the caller waits. */
struct page *cache_find(struct store *store, const struct pointer *pointer);

/* Reads the page into memory. It may have been evicted again by the time this returns. */
int cache_load(struct store *store, const struct pointer *pointer);

/* Whether the page is in memory, or is being read. This does not count as a use of it. */
bool cache_has(const struct store *store, const struct pointer *pointer);

/* For a caller that does the I/O itself. The page must be absent, and there must be a frame. It
 * counts as being read until cache_end_load(). */
struct page *cache_take_frame(struct store *store, const struct pointer *pointer);
void cache_end_load(struct page *page, bool is_loaded);

/* Whether bytes that were read are the page that the pointer names. */
bool page_is_intact(const struct store *store, const struct pointer *pointer,
                    const struct page_header *header);

/* Reads every copy of a page, and tells whether all are good. May wait. */
bool cache_verify(struct store *store, const struct pointer *pointer);

void cache_pin(struct page *page);
void cache_unpin(struct page *page);

/* cache_make_room() writes a page or waits for a frame. Repeat it until there are enough frames. */
bool cache_has_frames(size_t count);
int cache_make_room(struct store *store);

/* Writes pages until the store is within its share of unwritten ones. */
int cache_keep_share(struct store *store);
bool cache_is_over_share(const struct store *store);

static inline bool page_can_change(const struct page *page)
{
    return !page->is_writing && page->state != PAGE_FROZEN;
}

/* Writes the page, or waits for the fiber that is writing it. */
int cache_write(struct page *page);
int cache_write_frozen(struct store *store);

/* page_runs.c: writes the frozen pages that no other fiber is writing. */
int cache_write_runs(struct store *store);

/* For a caller that does the I/O itself. cache_begin_write() seals the page. */
void cache_begin_write(struct page *page);
void cache_end_write(struct page *page, int err);

/* These do not wait. They take places, which must have been prepared. */
struct page *cache_create(struct store *store, unsigned table, unsigned level);

/* Makes the page dirty, which may give it a new pointer. */
void cache_change(struct page *page);
void cache_discard(struct page *page);

void cache_freeze(struct store *store);

/* places.c. All but the first four need the lock `committing`. */
void places_create(struct store *store);
void places_release(struct store *store);
uint64_t places_available(const struct store *store);

/* The places that are free, or will be after a checkpoint, less those that are recalled. */
uint64_t places_room(const struct store *store);

/* Makes sure that `count` places can be taken. */
int places_prepare(struct store *store, size_t count);
int places_load_list_page(struct store *store);
struct place places_take(struct store *store);
void places_push(struct place_stack *stack, struct place place);

/* Adds a free place to `ready`, or to the surplus if its member is being emptied. */
void places_offer(struct store *store, struct place place);

/* Adds a place that the durable root may still use to `replaced`. */
void places_retire(struct store *store, struct place place);

/* The pages that the free list needs at a checkpoint. */
size_t places_list_pages(const struct store *store);

/* At the start and the end of a checkpoint: lists the free places in pages; frees `releasing`. */
void places_freeze(struct store *store);
void places_thaw(struct store *store);
