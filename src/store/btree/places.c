/*
 * places.c: the free places, to which changed pages are written.
 *
 * Each checkpoint saves all free places in a chain of pages, the free list. Up to KEPT_READY of
 * them also stay in memory, in the stacks of struct places. The allocator's `surplus` holds free
 * places that are about to be returned to the allocator. A free place that is leaving because of a
 * recall is dropped instead.
 */
#include <stdlib.h>

#include "store/btree/cache.h"

#define KEPT_READY 4096
#define FIRST_CAPACITY 1024
#define PROVISION_PAGES 256

static void grow(struct place_stack *stack)
{
    stack->capacity = max_u64(2 * stack->capacity, FIRST_CAPACITY);
    stack->places = reallocarray(stack->places, stack->capacity, sizeof(*stack->places));
    if (!stack->places)
        log_fatal("out of memory");
}

void places_create(struct store *store)
{
    grow(&store->places.ready);
    grow(&store->places.replaced);
    grow(&store->places.releasing);
}

void places_push(struct place_stack *stack, struct place place)
{
    if (stack->count == stack->capacity)
        grow(stack);
    stack->places[stack->count++] = place;
}

static void keep_or_drop(struct store *store, struct place_stack *stack, struct place place)
{
    if (place_is_leaving(store, &place))
        store->root.recalled_places = subtract_or_zero(store->root.recalled_places, 1);
    else
        places_push(stack, place);
}

void places_offer(struct store *store, struct place place)
{
    bool is_surplus = place_members(&place) & store->allocator.vacating;

    keep_or_drop(store, is_surplus ? &store->allocator.surplus : &store->places.ready, place);
}

void places_retire(struct store *store, struct place place)
{
    keep_or_drop(store, &store->places.replaced, place);
}

struct place places_take(struct store *store)
{
    assert(store->places.ready.count);
    return store->places.ready.places[--store->places.ready.count];
}

uint64_t places_available(const struct store *store)
{
    return store->places.ready.count + store->places.list_count + store->root.old_count +
           subtract_or_zero(layout_page_capacity(store), store->root.next_page) +
           loans_unused_places(store);
}

/* Places that a checkpoint will free count too, since a commit that lacks room makes one. */
uint64_t places_room(const struct store *store)
{
    return subtract_or_zero(places_available(store) + store->places.replaced.count +
                                store->places.releasing.count,
                            store->root.recalled_places + store->loans.being_recalled);
}

/* Recovery may not free the same pages again, since a page merges only with one that is in memory.
 * And the marks of stale regions must always fit, though the layer does not see them coming. */
uint64_t viola_table_room(struct viola_node *node)
{
    const struct store *store = store_of(node);
    uint64_t unsure = store->places.discarded + store->places.discarded_before;

    return subtract_or_zero(places_room(store),
                            (store->schema.flags & VIOLA_LENDS ? unsure : 0) +
                                (store_takes_loans(store) ? layout_stale_pages(store) : 0));
}

int places_load_list_page(struct store *store)
{
    bool is_old = store->root.old_list.stamp;
    struct pointer *head = is_old ? &store->root.old_list : &store->places.list;
    uint64_t *count = is_old ? &store->root.old_count : &store->places.list_count;
    const struct page *page = cache_find(store, head);
    const struct free_page *list = page ? (const struct free_page *)page->header : NULL;
    int err = list ? 0 : cache_load(store, head);

    if (list && (list->header.table != TABLE_FREE_LIST || list->header.count > PLACES_PER_PAGE))
        err = VIOLA_CORRUPT;
    if (err == VIOLA_CORRUPT) {
        log_about(LEVEL_WARNING, store->node->name,
                  "its list of free pages is damaged, and their space is lost");
        *head = (struct pointer){0};
        *count = 0;
        return 0;
    }
    if (!list)
        return err;
    for (size_t i = 0; i < list->header.count; i++)
        places_offer(store, list->places[i]);
    places_retire(store, head->place);
    *count = subtract_or_zero(*count, list->header.count);
    *head = list->next;
    return 0;
}

static int provision_fixed(struct store *store)
{
    uint64_t first = store->root.next_page, count, unused;
    struct place place = layout_page_place(store, first, &count);

    count = min_u64(count, PROVISION_PAGES);
    int err = store->is_read_only ? 0 : copies_provision(store, &place, count * BLOCK_BYTES);
    if (err)
        return err;
    store->root.next_page += count;
    if (store->root.has_page_limit && first >= store->root.page_limit)
        store->root.recalled_places += count;
    while (count--)
        places_push(&store->places.ready, layout_page_place(store, first + count, &unused));
    return 0;
}

static int provision(struct store *store)
{
    if (store->root.next_page < layout_page_capacity(store))
        return provision_fixed(store);

    int result = loans_provision(store);
    if (result <= 0)
        return result;
    /* The layer may have counted on fixed pages before the engine recalled them. */
    if (store->root.next_page < store->root.page_end && fixed_pages_are_recalled(store) &&
        !store->loans.fixed_leave_from)
        return provision_fixed(store);
    if (store->allocator.surplus.count <= store->allocator.places_leaving)
        return -ENOSPC;
    places_push(&store->places.ready,
                store->allocator.surplus.places[--store->allocator.surplus.count]);
    return 0;
}

int places_prepare(struct store *store, size_t count)
{
    int err = 0;

    while (!err && store->places.ready.count < count)
        err = store->places.list.stamp || store->root.old_list.stamp ? places_load_list_page(store)
                                                                     : provision(store);
    return err;
}

size_t places_list_pages(const struct store *store)
{
    return (store->places.ready.count + store->places.replaced.count +
            store->allocator.surplus.count) /
               PLACES_PER_PAGE +
           4;
}

static void list_places(struct page *page, struct pointer *head, const struct place *places,
                        size_t count)
{
    struct free_page *list = (struct free_page *)page->header;

    list->next = *head;
    list->header.count = (uint16_t)count;
    memcpy(list->places, places, count * sizeof(*places));
    *head = page->self;
}

static void spill_ready(struct store *store)
{
    while (store->places.ready.count > KEPT_READY + PLACES_PER_PAGE) {
        struct page *page = cache_create(store, TABLE_FREE_LIST, 0);

        store->places.ready.count -= PLACES_PER_PAGE;
        list_places(page, &store->places.list,
                    store->places.ready.places + store->places.ready.count, PLACES_PER_PAGE);
        store->places.list_count += PLACES_PER_PAGE;
    }
}

void places_freeze(struct store *store)
{
    struct place_stack emptied = store->places.releasing;
    const struct place_stack *stacks[] = {&store->places.ready, &store->places.releasing,
                                          &store->allocator.surplus};
    struct page *page = NULL;

    spill_ready(store);
    store->places.releasing = store->places.replaced;
    store->places.replaced = emptied;
    store->places.discarded_before = store->places.discarded;
    store->places.discarded = 0;

    /* The pages are taken first, since their own places must not be listed. */
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(stacks); i++)
        count += divide_up(stacks[i]->count, PLACES_PER_PAGE);
    for (size_t i = 0; i < count; i++) {
        struct page *created = cache_create(store, TABLE_FREE_LIST, 0);

        places_push(&store->places.replaced, created->self.place);
        page = page ? page : created;
    }

    /* The new pages are the last ones in the dirty list. */
    store->root.free_list = store->places.list;
    store->root.free_count = store->places.list_count + store->places.ready.count +
                             store->places.releasing.count + store->allocator.surplus.count;
    for (size_t which = 0, done = 0; page; page = LIST_ITEM(page->link.next, struct page)) {
        while (which + 1 < COUNT_OF(stacks) && done == stacks[which]->count) {
            which++;
            done = 0;
        }

        size_t share = min_u64(stacks[which]->count - done, PLACES_PER_PAGE);
        list_places(page, &store->root.free_list,
                    share ? stacks[which]->places + done : &page->self.place, share);
        done += share;
    }
}

void places_thaw(struct store *store)
{
    store->places.discarded_before = 0;
    while (store->places.releasing.count)
        places_offer(store, store->places.releasing.places[--store->places.releasing.count]);
}

void places_release(struct store *store)
{
    free(store->places.ready.places);
    free(store->places.replaced.places);
    free(store->places.releasing.places);
    free(store->allocator.surplus.places);
}
