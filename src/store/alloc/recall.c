/*
 * recall.c: emptying the loans and the fixed pages that have been recalled.
 *
 * Free places there are dropped without a journal entry, since recovery may need those very places.
 * The recall itself is stored, so after a crash the work starts again, and nothing leaks.
 *
 * Invariant: a loan ends only after a durable root that has no page or free place in it.
 */
#include <stdlib.h>

#include "graph/plugin/job.h"
#include "store/journal/transaction.h"

#define LEAST_READY 64 /* beyond the free list's pages: for a commit, and what it must leave */
#define MOST_READY 8192
#define LEAST_MEMBER_PER_PAGE (128 * BLOCK_BYTES) /* for a second copy to be worth its space */

bool fixed_pages_are_recalled(const struct store *store)
{
    return store->root.has_page_limit && store->root.page_end > store->root.page_limit;
}

bool viola_is_recalling(struct viola_node *node)
{
    return store_of(node)->loans.recalled_count || fixed_pages_are_recalled(store_of(node));
}

int recall_fixed_pages(struct store *store, uint64_t first)
{
    struct root *root = &store->root;
    uint64_t limit = layout_page_capacity(store);

    if (first >= limit)
        return 0;
    if (store->label.layer_version < store->schema.version)
        return -EROFS;
    root->recalled_places += subtract_or_zero(min_u64(root->next_page, limit), first);
    root->page_end = max_u64(root->page_end, limit);
    root->page_limit = first;
    root->has_page_limit = true;
    return 0;
}

void recall_single_copies(struct store *store)
{
    if (store_takes_loans(store) && store->label.geometry.copies == 1 &&
        viola_count_bits(store->member_table.roles) == 1 &&
        store->root.next_page * LEAST_MEMBER_PER_PAGE <= viola_common_size(store->node))
        recall_fixed_pages(store, 0);
}

static int compare_spans(const void *a, const void *b)
{
    const struct span *left = a, *right = b;

    return (left->start >= right->end) - (left->end <= right->start);
}

static bool is_in_leaving_loan(const struct loans *loans, uint64_t offset)
{
    return loans->leaving_count &&
           bsearch(&(struct span){offset, offset + 1}, loans->leaving, loans->leaving_count,
                   sizeof(struct span), compare_spans);
}

bool place_is_leaving(const struct store *store, const struct place *place)
{
    const struct loans *loans = &store->loans;
    uint64_t offset = address_offset(place->addresses[0]);

    if (address_slot(place->addresses[0]) == EVERY_HOLDER)
        return loans->fixed_leave_from && offset >= loans->fixed_leave_from;
    return is_in_leaving_loan(loans, offset);
}

static void choose_leaving(struct store *store)
{
    struct loans *loans = &store->loans;
    uint64_t run;

    for (const struct loan *loan = loans->all; loan < loans->all + loans->count; loan++)
        if (loan->row.is_recalled)
            *APPEND(loans->leaving, loans->leaving_count) = (struct span){
                layout_member_offset(store, loan->row.offset),
                layout_member_offset(store, loan->row.offset + loan->row.length - 1) + 1};
    if (loans->leaving_count)
        qsort(loans->leaving, loans->leaving_count, sizeof(struct span), compare_spans);
    if (fixed_pages_are_recalled(store))
        loans->fixed_leave_from =
            address_offset(layout_page_place(store, store->root.page_limit, &run).addresses[0]);
}

static void stop_leaving(struct loans *loans)
{
    free(loans->leaving);
    loans->leaving = NULL;
    loans->leaving_count = loans->fixed_leave_from = 0;
}

static void move_leaving(const struct store *store, struct place_stack *from,
                         struct place_stack *to)
{
    size_t kept = 0;

    for (size_t i = 0; i < from->count; i++) {
        if (place_is_leaving(store, &from->places[i]))
            places_push(to, from->places[i]);
        else
            from->places[kept++] = from->places[i];
    }
    from->count = kept;
}

/* Drops the leaving places that are in memory, unless too few others would be left to go on. */
static int begin_leaving(struct store *store, uint64_t *page_limit)
{
    struct places *places = &store->places;
    struct place_stack dropped = {0};

    mutex_lock(&store->journal.committing);
    int err = places_room(store) < LEAST_READY ? -ENOSPC : 0;
    if (!err) {
        *page_limit = store->root.page_limit;
        choose_leaving(store);
        move_leaving(store, &places->ready, &dropped);
        err = places_prepare(store, places_list_pages(store) + LEAST_READY);
    }
    if (err)
        stop_leaving(&store->loans);
    move_leaving(store, &places->replaced, &dropped);
    while (dropped.count)
        places_offer(store, dropped.places[--dropped.count]);
    mutex_unlock(&store->journal.committing);
    free(dropped.places);
    return err;
}

/* Checkpoints list the places anew meanwhile, so memory use does not grow with their number. */
static int load_old_list(struct store *store, struct viola_job *job)
{
    int err = 0;

    while (!err && store->root.old_list.stamp) {
        mutex_lock(&store->journal.committing);
        err = store->root.old_list.stamp ? places_load_list_page(store) : 0;
        mutex_unlock(&store->journal.committing);
        if (!err && store->places.ready.count + store->places.replaced.count > MOST_READY)
            err = checkpoint(store);
        if (!err && !viola_job_progress(job, job->done, job->total))
            err = -ECANCELED;
    }
    return err;
}

/* The free list may name leaving places, and its own pages may lie in them. */
static int renew_free_list(struct store *store, struct viola_job *job)
{
    int err = load_old_list(store, job);

    if (err)
        return err;
    mutex_lock(&store->journal.committing);
    store->root.old_list = store->places.list;
    store->root.old_count = store->places.list_count;
    store->places.list = (struct pointer){0};
    store->places.list_count = 0;
    mutex_unlock(&store->journal.committing);
    return load_old_list(store, job);
}

static int end_loans(struct store *store)
{
    int err = 0;

    for (size_t i = store->loans.count; !err && i--;) {
        const struct loan *loan = &store->loans.all[i];
        struct transaction transaction;

        if (!is_in_leaving_loan(&store->loans, layout_member_offset(store, loan->row.offset)))
            continue;
        transaction_begin(&transaction, store);
        transaction_delete(&transaction, TABLE_SPACE, &(uint64_t){loan_key(loan->serial)});
        err = transaction_commit(&transaction, VIOLA_UNORDERED);
    }
    return err ? err : viola_sync(store->node);
}

static int end_fixed_pages(struct store *store, uint64_t limit)
{
    mutex_lock(&store->journal.committing);
    store->root.next_page = min_u64(store->root.next_page, limit);
    store->root.page_end = limit;
    if (!viola_is_recalling(store->node))
        store->root.recalled_places = 0;
    mutex_unlock(&store->journal.committing);
    return checkpoint(store);
}

int viola_return_loans(struct viola_node *node, struct viola_job *job)
{
    struct store *store = store_of(node);
    uint64_t page_limit = 0;

    if (!viola_is_recalling(node))
        return viola_sync(node);

    /* The first checkpoint frees the places of replaced pages, to have them at hand. */
    int err = checkpoint(store);
    if (!err)
        err = begin_leaving(store, &page_limit);
    if (!err)
        err = pages_relocate(store, job);
    if (!err)
        err = renew_free_list(store, job);
    if (!err)
        err = checkpoint(store);
    if (!err && store->loans.fixed_leave_from)
        err = end_fixed_pages(store, page_limit);
    if (!err)
        err = end_loans(store);
    stop_leaving(&store->loans);
    return err;
}
