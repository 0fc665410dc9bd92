/*
 * pages.c: the space of the tables, in a layer that lends that space to its store.
 *
 * The clients' few ranges make a map of a few pages. Ballast makes it large enough for several
 * levels and loans. The audit adds up what the store has been given, and finds each place again.
 */
#include "sim/pages.h"

#include <inttypes.h>
#include <stdlib.h>

#include "graph/io/request.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "store/btree/tree.h"

#define BALLAST_ROWS 4000
#define ROW_SPAN (64 * KIB)
#define BYTES_PER_ROW 1400 /* a block that is compressed, and its row */

/* The time that a layer gets to take back its loans. */
#define RETURN_TIME (10 * VIOLA_SECOND)

static struct viola_node *ballast_of(const struct viola_node *node)
{
    list_for_each (struct viola_node, volume, &node->volume.list)
        if (strcmp(strrchr(volume->name, '/'), "/ballast") == 0)
            return volume;
    return NULL;
}

uint64_t pages_most_ballast(const struct viola_node *node)
{
    return ballast_of(node) ? BALLAST_ROWS * BYTES_PER_ROW : 0;
}

static int shift(struct viola_node *ballast)
{
    static _Alignas(BLOCK_BYTES) char block[BLOCK_BYTES] = {1};
    uint64_t first = random_below(BALLAST_ROWS / 2), count = 1 + random_below(BALLAST_ROWS / 2);
    int err = 0;

    if (one_in(3)) {
        struct span rows = one_in(2) ? span_of(first, count) : span_of(0, BALLAST_ROWS);

        return node_submit(ballast, &(struct viola_request){VIOLA_TRIM, 0, rows.start * ROW_SPAN,
                                                            (rows.end - rows.start) * ROW_SPAN});
    }
    for (uint64_t row = first; !err && row < first + count; row++)
        err = node_submit(
            ballast, &(struct viola_request){VIOLA_WRITE, 0, row * ROW_SPAN, BLOCK_BYTES, block});
    return err;
}

/* The lock keeps the nodes open. */
void pages_shift_ballast(void)
{
    mutex_lock(&graph.changing);
    list_for_each (struct viola_node, node, &graph.nodes) {
        if (!ballast_of(node) || one_in(2))
            continue;

        uint64_t began_at = viola_now();
        int err = node_is_open(ballast_of(node)) ? shift(ballast_of(node)) : 0;
        struct impact impact = impact_on_node(node->name);
        if (err && !impact_allows_failure(&impact, began_at) &&
            !(err == -ENOSPC && (impact.may_be_full || impact.may_starve)))
            life_fail("the ballast of '%s' gave \"%s\", which no fault explains", node->name,
                      strerror(-err));
    }
    mutex_unlock(&graph.changing);
}

/* The first address of each place: of those that the store has been given, or that are found. */
struct census {
    uint64_t *addresses;
    size_t count;
    bool has_bad_copy;
};

static void count_place(struct census *census, const struct place *place)
{
    *APPEND(census->addresses, census->count) = place->addresses[0];
}

static void count_given(const struct store *store, struct census *census)
{
    for (uint64_t index = 0, run; index < store->root.next_page; index++) {
        struct place place = layout_page_place(store, index, &run);

        count_place(census, &place);
    }
    for (const struct loan *loan = NULL; (loan = loan_from(store, loan ? loan->serial + 1 : 0));) {
        for (uint64_t index = 0; index < loan_places_used(store, loan); index++) {
            struct place place = loan_place(store, &loan->row, index);

            place.addresses[0] += index % PLACES_PER_RUN;
            count_place(census, &place);
        }
    }
}

static int find_page(struct store *store, const struct pointer *pointer, const struct page **page)
{
    int err = 0;

    while (!err && !(*page = cache_find(store, pointer)))
        err = cache_load(store, pointer);
    return err;
}

static int count_tree(struct store *store, struct pointer top, struct census *census)
{
    const struct page *page;

    count_place(census, &top.place);
    for (size_t i = 0;; i++) {
        int err = find_page(store, &top, &page);

        if (err)
            return err;
        if (!page->header->level || i == page->header->count) {
            census->has_bad_copy |= page->state == PAGE_CLEAN && !cache_verify(store, &top);
            return 0;
        }
        if ((err = count_tree(store, *(const struct pointer *)entry_value(page, i), census)))
            return err;
    }
}

static int count_list(struct store *store, struct pointer head, struct census *census)
{
    while (head.stamp) {
        const struct page *page;
        int err = find_page(store, &head, &page);

        if (err)
            return err;

        const struct free_page *list = (const struct free_page *)page->header;
        count_place(census, &head.place);
        for (size_t i = 0; i < list->header.count; i++)
            count_place(census, &list->places[i]);
        head = list->next;
    }
    return 0;
}

static int count_found(struct store *store, struct census *census)
{
    const struct place_stack *stacks[] = {&store->places.ready, &store->places.replaced,
                                          &store->places.releasing};
    int err = count_list(store, store->places.list, census);

    if (!err)
        err = count_list(store, store->root.old_list, census);
    for (size_t i = 0; !err && i < TABLE_COUNT; i++)
        if (store->root.tables[i].top.stamp)
            err = count_tree(store, store->root.tables[i].top, census);
    for (size_t which = 0; which < COUNT_OF(stacks); which++)
        for (size_t i = 0; i < stacks[which]->count; i++)
            count_place(census, &stacks[which]->places[i]);
    return err;
}

static int compare_addresses(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

/* A recall drops places before it gives them back, so some may be missing meanwhile. */
static void compare(const struct store *store, struct census *given, struct census *found)
{
    const char *name = store->node->name;

    if (!given->count || !found->count)
        return;
    qsort(given->addresses, given->count, sizeof(uint64_t), compare_addresses);
    qsort(found->addresses, found->count, sizeof(uint64_t), compare_addresses);
    for (size_t i = 0, at = 0; i < found->count; i++, at++) {
        while (at < given->count && given->addresses[at] < found->addresses[i])
            at++;
        if (at == given->count || given->addresses[at] != found->addresses[i])
            life_fail("'%s' has the place %#" PRIx64 " twice, or outside the space for its pages",
                      name, found->addresses[i]);
    }
    if (found->count < given->count && !viola_is_recalling(store->node))
        life_fail("'%s' has leaked %zu places for pages", name, given->count - found->count);
}

/* With these locks, no page changes and no place is taken or freed. */
static void audit(struct store *store)
{
    struct census given = {0}, found = {0};
    uint64_t began_at = viola_now();

    mutex_lock(&store->checkpoint.lock);
    mutex_lock(&store->journal.committing);
    int err = count_found(store, &found);
    struct impact impact = impact_on_node(store->node->name);

    if (found.has_bad_copy && !life_has_met_fault())
        life_fail("a member of '%s' lacks its copy of a page", store->node->name);
    count_given(store, &given);
    if (!err)
        compare(store, &given, &found);
    else if (!impact_allows_failure(&impact, began_at))
        life_fail("a page of '%s' gave \"%s\", which no fault explains", store->node->name,
                  strerror(-err));
    mutex_unlock(&store->journal.committing);
    mutex_unlock(&store->checkpoint.lock);
    free(given.addresses);
    free(found.addresses);
}

static bool is_lender(const struct viola_node *node)
{
    return node_is_open(node) && node->store && store_takes_loans(node->store);
}

void pages_check_all(void)
{
    mutex_lock(&graph.changing);
    list_for_each (struct viola_node, node, &graph.nodes)
        if (is_lender(node))
            audit(node->store);
    mutex_unlock(&graph.changing);
}

/* A store that has given up its fixed pages needs a loan even when it is empty. */
void pages_check_returned(struct viola_node *node)
{
    uint64_t bytes;

    if (!is_lender(node))
        return;
    viola_sleep(RETURN_TIME);
    pages_check_all();
    if (is_lender(node) && !node->store->root.has_page_limit &&
        life_read_status(node, "map", &bytes) && bytes)
        life_fail("'%s' has leaked %" PRIu64 " bytes: its map takes them though it holds nothing",
                  node->name, bytes);
}
