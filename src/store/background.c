/* background.c: the fiber that does a store's housekeeping before requests have to wait for it. */
#include <string.h>

#include "store/journal/transaction.h"

#define INTENT_LIFETIME VIOLA_SECOND
#define RETRY_INTERVAL (2 * VIOLA_SECOND)

static int repair_page(struct store *store)
{
    int err = transaction_repair(store, store->pages.repair_table, store->pages.repair_key);

    store->pages.needs_repair = false;
    return err;
}

static int save_config(struct store *store)
{
    json_t *sections = store->config_copy.unsaved;

    store->config_copy.unsaved = NULL;
    int err = config_copy_save(store, sections);
    json_decref(sections);
    return err;
}

/* Returns 1 if there was nothing to do. */
static int do_one_task(struct store *store, uint64_t *retire_at)
{
    if (store->is_broken) {
        *retire_at = FOREVER;
        store->freshness.count_deadline = FOREVER;
        return 1;
    }
    if (checkpoint_is_due(store) && store->journal.head > store->saved.table_lsn)
        return checkpoint_for_room(store);
    if (journal_needs_sync(store))
        return journal_sync(store, store->journal.head);
    if (cache_is_over_share(store))
        return cache_keep_share(store);
    if (store->pages.needs_repair)
        return repair_page(store);
    if (store->config_copy.unsaved)
        return save_config(store);
    if (viola_now() >= store->freshness.count_deadline)
        return members_flush_writes(store);
    if (!store->intents.end || *retire_at == FOREVER)
        *retire_at = store->intents.end ? viola_now() + INTENT_LIFETIME : FOREVER;
    if (viola_now() < *retire_at)
        return 1;
    *retire_at = FOREVER;
    return intents_retire(store, viola_now() - INTENT_LIFETIME);
}

static void run_background(void *argument)
{
    struct store *store = argument;
    uint64_t retire_at = FOREVER;

    while (store->is_running) {
        uint64_t trim_at = FOREVER;
        int result = do_one_task(store, &retire_at);

        if (result > 0 && !store->is_broken)
            result = allocator_trim_if_due(store, &trim_at);
        if (result < 0 && log_limit_allows(&store->damage_log, viola_now()))
            log_about(LEVEL_ERROR, store->node->name, "cannot write its metadata: %s",
                      strerror(-result));
        for (uint64_t until = viola_now() + RETRY_INTERVAL;
             result < 0 && store->is_running && wait_until(&store->work_arrived, until);)
            continue;
        if (result > 0)
            wait_until(&store->work_arrived,
                       min_u64(min_u64(retire_at, trim_at), store->freshness.count_deadline));
    }
    if (store->config_copy.unsaved && !store->is_broken)
        save_config(store);
    store->background = NULL;
    wake_all(&store->changed);
}

void background_start(struct store *store)
{
    store->is_running = true;
    store->background = fiber_start(run_background, store);
}

void background_stop(struct store *store)
{
    store->is_running = false;
    wake_all(&store->work_arrived);
    while (store->background)
        wait_on(&store->changed);
}

void config_copy_save_soon(struct viola_node *node)
{
    struct store *store = node->store;

    if (!store->is_running)
        return;
    json_decref(store->config_copy.unsaved);
    store->config_copy.unsaved = config_copy_sections(node);
    wake_all(&store->work_arrived);
}

void store_settle(struct viola_node *node)
{
    node->store->membership.is_config_final = true;
    config_copy_save_soon(node);
    store_write_off_members(node);
    membership_job_start(node->store);
    if (store_has_unreplaced_member(node))
        graph_print(node->graph, "%s is degraded: %s; see 'violactl health'", node->name,
                    store_problem(node));
}
