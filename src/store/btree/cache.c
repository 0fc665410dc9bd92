/* cache.c: pages are found by store and stamp. The least recently used frame is reused first. */
#include "store/btree/cache.h"

#define FRAMES_PER_STORE 128

static struct {
    struct page *pages, **buckets;
    char *memory;
    size_t capacity, touched, bucket_mask, store_count;
    struct list reusable; /* unused frames first, then clean pages */
    size_t reusable_count;
    struct wait_queue frame_freed;
} cache;

int cache_join(struct store *store)
{
    if (!cache.memory) {
        size_t bytes;

        cache.memory = buffer_metadata_memory(&bytes);
        cache.capacity = bytes / (BLOCK_BYTES + sizeof(struct page) + sizeof(struct page *));
        cache.bucket_mask = power_of_two_below(cache.capacity) - 1;
        cache.pages = (struct page *)(cache.memory + cache.capacity * BLOCK_BYTES);
        cache.buckets = (struct page **)(cache.pages + cache.capacity);
    }
    if ((cache.store_count + 1) * FRAMES_PER_STORE > cache.capacity)
        return -ENOMEM;
    cache.store_count++;
    /* The other stores' shares of unwritten pages have shrunk. */
    for (const struct page *page = cache.pages; page < cache.pages + cache.touched; page++)
        if (page->state == PAGE_DIRTY)
            wake_all(&page->store->work_arrived);
    return 0;
}

static struct page **slot_of(const struct store *store, uint64_t stamp)
{
    struct page **slot =
        &cache.buckets[(stamp + store->label.seal.owner.words[0]) & cache.bucket_mask];

    while (*slot && ((*slot)->self.stamp != stamp || (*slot)->store != store))
        slot = &(*slot)->next_in_bucket;
    return slot;
}

static void index_page(struct page *page)
{
    page->next_in_bucket = NULL;
    *slot_of(page->store, page->self.stamp) = page;
}

static void unindex_page(const struct page *page)
{
    *slot_of(page->store, page->self.stamp) = page->next_in_bucket;
}

static bool is_unwritten(const struct page *page)
{
    return page->state == PAGE_DIRTY || page->state == PAGE_FROZEN;
}

static struct list *list_of(const struct page *page)
{
    if (page->is_writing || page->state == PAGE_LOADING)
        return NULL;
    if (is_unwritten(page))
        return page->state == PAGE_DIRTY ? &page->store->pages.dirty : &page->store->pages.frozen;
    return page->pins ? NULL : &cache.reusable;
}

/* Call unlist() before changing anything that list_of() looks at, and relist() afterwards. */
static void unlist(struct page *page)
{
    if (page->list)
        list_remove(page->list, &page->link);
    cache.reusable_count -= page->list == &cache.reusable;
    page->list = NULL;
}

static void relist(struct page *page)
{
    struct list *list = page->list = list_of(page);

    if (list)
        list_insert_after(list, page->state == PAGE_UNUSED ? NULL : list->last, &page->link);
    if (list == &cache.reusable) {
        cache.reusable_count++;
        wake_all(&cache.frame_freed);
    }
}

static void set_state(struct page *page, enum page_state state)
{
    unlist(page);
    page->store->pages.unwritten -= is_unwritten(page);
    if (state == PAGE_UNUSED)
        unindex_page(page);
    page->state = (uint8_t)state;
    page->store->pages.unwritten += is_unwritten(page);
    relist(page);
}

void cache_leave(struct store *store)
{
    for (struct page *page = cache.pages; page < cache.pages + cache.touched; page++)
        if (page->store == store && page->state != PAGE_UNUSED)
            set_state(page, PAGE_UNUSED);
    cache.store_count--;
}

bool cache_has_frames(size_t count)
{
    return cache.reusable_count + cache.capacity - cache.touched >= count;
}

struct page *cache_take_frame(struct store *store, const struct pointer *pointer)
{
    struct page *page = list_first(&cache.reusable, struct page);

    if ((!page || page->state != PAGE_UNUSED) && cache.touched < cache.capacity) {
        page = &cache.pages[cache.touched];
        page->header = (struct page_header *)(cache.memory + cache.touched++ * BLOCK_BYTES);
    } else {
        assert(page);
        unlist(page);
        if (page->state == PAGE_CLEAN)
            unindex_page(page);
    }
    *page = (struct page){
        .store = store, .self = *pointer, .header = page->header, .state = PAGE_LOADING};
    index_page(page);
    return page;
}

void cache_end_load(struct page *page, bool is_loaded)
{
    wake_all(&page->settled);
    set_state(page, is_loaded ? PAGE_CLEAN : PAGE_UNUSED);
}

bool cache_has(const struct store *store, const struct pointer *pointer)
{
    return *slot_of(store, pointer->stamp);
}

struct page *cache_find(struct store *store, const struct pointer *pointer)
{
    struct page *page = *slot_of(store, pointer->stamp);

    if (!page || page->state == PAGE_LOADING)
        return NULL;
    if (page->link.next) {
        unlist(page);
        relist(page);
    }
    return page;
}

void cache_pin(struct page *page)
{
    unlist(page);
    page->pins++;
    relist(page);
}

void cache_unpin(struct page *page)
{
    unlist(page);
    page->pins--;
    relist(page);
}

bool page_is_intact(const struct store *store, const struct pointer *pointer,
                    const struct page_header *header)
{
    return is_sealed(header, BLOCK_BYTES, PAGE_MAGIC, &store->label.seal.owner) &&
           header->stamp == pointer->stamp && header->address == pointer->place.addresses[0];
}

static int read_copy(struct store *store, const struct pointer *pointer, struct copy copy,
                     struct page_header *header)
{
    int err = copy_read(copy, header, BLOCK_BYTES);

    store->pages.reads++;
    if (err)
        return err;
    return page_is_intact(store, pointer, header) ? 0 : VIOLA_CORRUPT;
}

static int read_any_copy(struct page *page)
{
    struct copy copy;
    int result = VIOLA_CORRUPT;

    for (size_t i = 0; copy_at(page->store, &page->self.place, i++, &copy);) {
        uint64_t changes = page->store->membership.changes;
        int err = read_copy(page->store, &page->self, copy, page->header);

        if (!err)
            return 0;
        /* A change of members renumbers the copies, and may have cut this read short. */
        if (changes != page->store->membership.changes) {
            i = 0;
            result = VIOLA_CORRUPT;
            continue;
        }
        page->has_bad_copy = true;
        /* The page is corrupt only if every copy is. Another error may be temporary. */
        result = result == VIOLA_CORRUPT ? err : result;
    }
    return result;
}

int cache_load(struct store *store, const struct pointer *pointer)
{
    struct page *page = *slot_of(store, pointer->stamp);

    if (pointer->stamp == POISONED_STAMP)
        return VIOLA_CORRUPT;
    if (page) {
        if (page->state == PAGE_LOADING)
            wait_on(&page->settled);
        return 0;
    }
    if (!cache_has_frames(1))
        return cache_make_room(store);

    page = cache_take_frame(store, pointer);
    int err = read_any_copy(page);
    cache_end_load(page, !err);
    return err;
}

bool cache_verify(struct store *store, const struct pointer *pointer)
{
    struct page_header *header = buffer_get(&store->staging, BLOCK_BYTES);
    size_t count = 0, good = 0;

    for (struct copy copy; copy_at(store, &pointer->place, count, &copy); count++)
        good += read_copy(store, pointer, copy, header) == 0;
    viola_buffer_put(header);
    return good && good == count;
}

void cache_begin_write(struct page *page)
{
    unlist(page);
    page->is_writing = true;
    page->header->address = page->self.place.addresses[0];
    page->header->stamp = page->self.stamp;
    seal_block(page->header, BLOCK_BYTES, PAGE_MAGIC, page->store->label.seal.owner);
}

void cache_end_write(struct page *page, int err)
{
    page->is_writing = false;
    relist(page);
    if (!err)
        set_state(page, PAGE_CLEAN);
    wake_all(&page->settled);
    wake_all(&page->store->changed);
}

int cache_write(struct page *page)
{
    if (page->is_writing) {
        wait_on(&page->settled);
        return 0;
    }
    cache_begin_write(page);

    int err = copies_write(page->store, &page->self.place, page->header, BLOCK_BYTES);
    cache_end_write(page, err);
    return err;
}

static struct page *oldest_unwritten(const struct store *store)
{
    return list_first(list_is_empty(&store->pages.frozen) ? &store->pages.dirty
                                                          : &store->pages.frozen,
                      struct page);
}

int cache_make_room(struct store *store)
{
    struct page *page = oldest_unwritten(store);

    if (page && store->is_read_only)
        return -ENOMEM;
    if (page)
        return cache_write(page);
    wait_on(&cache.frame_freed);
    return 0;
}

bool cache_is_over_share(const struct store *store)
{
    return store->pages.unwritten > cache.capacity / 2 / cache.store_count;
}

int cache_keep_share(struct store *store)
{
    int err = 0;

    while (!err && cache_is_over_share(store)) {
        struct page *page = oldest_unwritten(store);

        if (store->is_read_only)
            return -ENOMEM;
        if (page)
            err = cache_write(page);
        else
            wait_on(&store->changed);
    }
    return err;
}

static struct page *find_frozen(const struct store *store)
{
    for (struct page *page = cache.pages; page < cache.pages + cache.touched; page++)
        if (page->store == store && page->state == PAGE_FROZEN)
            return page;
    return NULL;
}

int cache_write_frozen(struct store *store)
{
    int err = cache_write_runs(store);

    /* Wait for the frozen pages that other fibers are writing. */
    for (struct page *page; !err && (page = find_frozen(store));)
        err = cache_write(page);
    return err;
}

static struct pointer new_pointer(struct store *store)
{
    store->pages.touched++;
    return (struct pointer){places_take(store), store->root.next_stamp++};
}

struct page *cache_create(struct store *store, unsigned table, unsigned level)
{
    struct pointer pointer = new_pointer(store);
    struct page *page = cache_take_frame(store, &pointer);

    memset(page->header, 0, BLOCK_BYTES);
    page->header->table = (uint8_t)table;
    page->header->level = (uint8_t)level;
    set_state(page, PAGE_DIRTY);
    return page;
}

/* Frees the place of a page that no root will point to from now on. */
static void cache_retire(struct store *store, const struct pointer *pointer)
{
    if (pointer->stamp >= store->pages.epoch_stamp)
        places_offer(store, pointer->place);
    else
        places_retire(store, pointer->place);
}

void cache_change(struct page *page)
{
    struct store *store = page->store;

    assert(page_can_change(page));
    if (page->state == PAGE_DIRTY)
        return;
    unindex_page(page);
    if (page->self.stamp >= store->pages.epoch_stamp) {
        page->self.stamp = store->root.next_stamp++;
    } else {
        cache_retire(store, &page->self);
        page->self = new_pointer(store);
    }
    index_page(page);
    page->has_bad_copy = false;
    set_state(page, PAGE_DIRTY);
}

void cache_discard(struct page *page)
{
    assert(page_can_change(page));
    page->store->pages.touched += page->self.stamp < page->store->pages.epoch_stamp;
    page->store->places.discarded++;
    cache_retire(page->store, &page->self);
    set_state(page, PAGE_UNUSED);
}

void cache_freeze(struct store *store)
{
    for (struct page *page = cache.pages; page < cache.pages + cache.touched; page++)
        if (page->store == store && page->state == PAGE_DIRTY)
            set_state(page, PAGE_FROZEN);
    store->pages.epoch_stamp = store->root.next_stamp;
    store->pages.touched = 0;
}
