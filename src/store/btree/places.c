/*
 * places.c: where a changed page may be written.
 *
 * `ready` places are in no root. `retired` ones are in the last root, and are `cooling` while the
 * next is written. Each checkpoint lists all of them in a chain of pages. Most of that chain stays
 * in memory too; `free_list` is the part that does not. `surplus` ones are free too, but on their
 * way back to the allocator.
 */
#include <stdlib.h>
#include <string.h>

#include "store/btree/cache.h"
#include "store/journal/transaction.h"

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
    grow(&store->ready);
    grow(&store->retired);
    grow(&store->cooling);
}

void places_push(struct place_stack *stack, struct place place)
{
    if (stack->count == stack->capacity)
        grow(stack);
    stack->places[stack->count++] = place;
}

void places_offer(struct store *store, struct place place)
{
    bool is_shunned = place_members(&place) & store->allocator.vacating;

    places_push(is_shunned ? &store->allocator.surplus : &store->ready, place);
}

struct place places_take(struct store *store)
{
    assert(store->ready.count);
    return store->ready.places[--store->ready.count];
}

uint64_t places_available(const struct store *store)
{
    return store->ready.count + store->free_list_count +
           subtract_or_zero(layout_page_capacity(store), store->root.next_page);
}

uint64_t viola_table_room(struct viola_node *node)
{
    const struct store *store = store_of(node);

    /* A checkpoint frees the others, and a commit that lacks places waits for one. */
    return places_available(store) + store->retired.count + store->cooling.count;
}

int places_load_list_page(struct store *store)
{
    const struct page *page = cache_find(store, &store->free_list);
    const struct free_page *list = page ? (const struct free_page *)page->header : NULL;
    int err = list ? 0 : cache_load(store, &store->free_list);

    if (list && (list->header.table != TABLE_FREE_LIST || list->header.count > PLACES_PER_PAGE))
        err = VIOLA_CORRUPT;
    if (err == VIOLA_CORRUPT) {
        log_about(LEVEL_WARNING, store->node->name,
                  "its list of free pages is damaged, and their space is lost");
        store->free_list = (struct pointer){0};
        store->free_list_count = 0;
        return 0;
    }
    if (!list)
        return err;
    for (size_t i = 0; i < list->header.count; i++)
        places_offer(store, list->places[i]);
    places_push(&store->retired, store->free_list.place);
    store->free_list_count = subtract_or_zero(store->free_list_count, list->header.count);
    store->free_list = list->next;
    return 0;
}

static int provision(struct store *store)
{
    uint64_t first = store->root.next_page, count, unused;

    if (first >= layout_page_capacity(store)) {
        if (store->allocator.surplus.count <= store->allocator.places_leaving)
            return -ENOSPC;
        places_push(&store->ready,
                    store->allocator.surplus.places[--store->allocator.surplus.count]);
        return 0;
    }

    struct place place = layout_page_place(store, first, &count);
    count = min_u64(count, PROVISION_PAGES);
    int err = store->is_read_only ? 0 : copies_provision(store, &place, count * BLOCK_BYTES);
    if (err)
        return err;
    store->root.next_page += count;
    while (count--)
        places_push(&store->ready, layout_page_place(store, first + count, &unused));
    return 0;
}

int places_prepare(struct store *store, size_t count)
{
    int err = 0;

    while (!err && store->ready.count < count)
        err = store->free_list.stamp ? places_load_list_page(store) : provision(store);
    return err;
}

size_t places_list_pages(const struct store *store)
{
    return (store->ready.count + store->retired.count + store->allocator.surplus.count) /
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
    while (store->ready.count > KEPT_READY + PLACES_PER_PAGE) {
        struct page *page = cache_create(store, TABLE_FREE_LIST, 0);

        store->ready.count -= PLACES_PER_PAGE;
        list_places(page, &store->free_list, store->ready.places + store->ready.count,
                    PLACES_PER_PAGE);
        store->free_list_count += PLACES_PER_PAGE;
    }
}

void places_freeze(struct store *store)
{
    struct place_stack emptied = store->cooling;
    const struct place_stack *stacks[] = {&store->ready, &store->cooling,
                                          &store->allocator.surplus};
    struct page *page = NULL;

    spill_ready(store);
    store->cooling = store->retired;
    store->retired = emptied;

    /* The pages are taken first, since their own places must not be listed. */
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(stacks); i++)
        count += divide_up(stacks[i]->count, PLACES_PER_PAGE);
    for (size_t i = 0; i < count; i++) {
        struct page *created = cache_create(store, TABLE_FREE_LIST, 0);

        places_push(&store->retired, created->self.place);
        page = page ? page : created;
    }

    /* They follow each other at the end of the dirty list. */
    store->root.free_list = store->free_list;
    store->root.free_count = store->free_list_count + store->ready.count + store->cooling.count +
                             store->allocator.surplus.count;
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
    while (store->cooling.count)
        places_offer(store, store->cooling.places[--store->cooling.count]);
}

void places_release(struct store *store)
{
    free(store->ready.places);
    free(store->retired.places);
    free(store->cooling.places);
    free(store->allocator.surplus.places);
}
