/* background.c: a store's housekeeping, ahead of the requests that would otherwise have to do it.
 */
#include <string.h>

#include "store/journal/transaction.h"
#include "store/members/member.h"

#define INTENT_LIFETIME VIOLA_SECOND
#define RETRY_INTERVAL (2 * VIOLA_SECOND)

static int repair_page(struct store *store)
{
    int err = transaction_repair(store, store->repair_table, store->repair_key);

    store->needs_repair = false;
    return err;
}

static int save_graph(struct store *store)
{
    json_t *graph = store->unsaved_graph;

    store->unsaved_graph = NULL;
    int err = config_copy_save(store, graph);
    json_decref(graph);
    return err;
}

static uint64_t count_time(const struct store *store)
{
    return store->count_deadline ? store->count_deadline : FOREVER;
}

/* Returns 1 if there was none. */
static int do_one_chore(struct store *store, uint64_t *retire_at)
{
    if (store->is_broken) {
        *retire_at = FOREVER;
        store->count_deadline = 0;
        return 1;
    }
    if (checkpoint_is_due(store) && store->journal.head > store->saved.table_lsn)
        return checkpoint_for_room(store);
    if (journal_needs_sync(store))
        return journal_sync(store, store->journal.head);
    if (cache_is_over_share(store))
        return cache_keep_share(store);
    if (store->needs_repair)
        return repair_page(store);
    if (store->unsaved_graph)
        return save_graph(store);
    if (viola_now() >= count_time(store))
        return members_flush_writes(store);
    if (!store->intents.end || *retire_at == FOREVER)
        *retire_at = store->intents.end ? viola_now() + INTENT_LIFETIME : FOREVER;
    if (viola_now() < *retire_at)
        return 1;
    *retire_at = FOREVER;
    return intents_retire(store, viola_now() - INTENT_LIFETIME);
}

static void keep(void *argument)
{
    struct store *store = argument;
    uint64_t retire_at = FOREVER;

    while (store->is_running) {
        uint64_t trim_at = FOREVER;
        int result = do_one_chore(store, &retire_at);

        if (result > 0 && !store->is_broken)
            result = allocator_chore(store, &trim_at);
        if (result < 0 && log_limit_allows(&store->damage_log, viola_now()))
            log_about(LEVEL_ERROR, store->node->name, "cannot write its metadata: %s",
                      strerror(-result));
        for (uint64_t until = viola_now() + RETRY_INTERVAL;
             result < 0 && store->is_running && wait_until(&store->chores, until);)
            continue;
        if (result > 0)
            wait_until(&store->chores, min_u64(min_u64(retire_at, count_time(store)), trim_at));
    }
    if (store->unsaved_graph && !store->is_broken)
        save_graph(store);
    store->background = NULL;
    wake_all(&store->changed);
}

void background_start(struct store *store)
{
    store->is_running = true;
    store->background = fiber_start(keep, store);
}

void background_stop(struct store *store)
{
    store->is_running = false;
    wake_all(&store->chores);
    while (store->background)
        wait_on(&store->changed);
}

void store_follow_graph(struct viola_node *node)
{
    struct store *store = node->store;

    if (!store->is_running)
        return;
    json_decref(store->unsaved_graph);
    store->unsaved_graph = config_copy_graph(node);
    wake_all(&store->chores);
}

void store_settle(struct viola_node *node)
{
    node->store->is_settled = true;
    store_follow_graph(node);
    store_write_off_members(node);
    members_review_soon(node->store);
}
