/* open.c: opening and closing a store. The time between is a session, with a root at each end. */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "graph/core/ownership.h"
#include "store/journal/transaction.h"

static int check_schema(struct viola_node *node, const struct viola_schema *schema)
{
    bool is_valid = schema->hardened_size <= BUFFER_LARGEST &&
                    !((schema->flags & VIOLA_ALLOCATES) && (schema->flags & VIOLA_LENDS));
    bool is_later = schema->flags >= 2 * VIOLA_LENDS ||
                    !is_all_zero(schema->reserved, sizeof(schema->reserved));

    for (size_t i = 0; i < VIOLA_MAX_TABLES; i++) {
        is_later |= schema->tables[i].reserved != 0;
        is_valid &= schema->tables[i].key_words <= VIOLA_MAX_KEY_WORDS &&
                    schema->tables[i].value_size <= VIOLA_MAX_VALUE &&
                    (schema->tables[i].key_words || !schema->tables[i].bytes_per_row);
    }
    if (is_later)
        return viola_fail(node, ENOTSUP, "its layer's schema needs a newer Viola");
    return is_valid ? 0 : viola_fail(node, EINVAL, "its layer's schema is beyond the limits");
}

static void release(struct store *store)
{
    for_each_candidate (each, store) {
        each->edge->window = (struct window){0};
        each->edge->guard = NULL;
    }
    reserve_destroy(&store->staging);
    reserve_destroy(&store->membership.block);
    free(store->freshness.recent);
    free(store->candidates.all);
    free(store);
}

int store_create(struct viola_node *node)
{
    struct store *store = must_calloc(1, sizeof(*store));

    store->node = node;
    store->is_read_only = node->spec->is_read_only;
    store->is_recovering = true;
    node->layer->schema(node, &store->schema);
    candidates_create(store);

    int err = check_schema(node, &store->schema);
    if (!err &&
        (reserve_create(&store->staging, STAGING_BYTES) < 0 ||
         reserve_create(&store->membership.block, BLOCK_BYTES) < 0 || cache_join(store) < 0))
        err = viola_fail(node, ENOMEM, "too many nodes with metadata for this 'memory'; raise it");
    if (err)
        release(store);
    else
        places_create(store);
    node->store = err ? NULL : store;
    return err;
}

void store_destroy(struct store *store)
{
    tail_close(store, false);
    cache_leave(store);
    places_release(store);
    free(store->loans.all);
    json_decref(store->config_copy.unsaved);
    store->node->store = NULL;
    release(store);
}

/* A later release of a layer may add tables, but not change one. */
static int check_tables(struct store *store)
{
    for (size_t i = 0; i < VIOLA_MAX_TABLES; i++) {
        const struct viola_table *wanted = &store->schema.tables[i];
        struct table_root *table = &store->saved.tables[i];

        if (table->key_words && wanted->key_words &&
            (table->key_words != wanted->key_words || table->value_size != wanted->value_size))
            return viola_fail(store->node, ESTALE, "table %zu is not as its layer describes it", i);
    }
    return 0;
}

static int fail_to_save(const struct store *store, int err)
{
    return viola_fail(store->node, -err, "cannot write its metadata: %s", strerror(-err));
}

static int begin_session(struct store *store)
{
    /* A root that is not clean and has no tail means that writes were lost. Nodes above may have
     * stayed open and rely on their own tails, so a crash must not leave that state by mistake. */
    int err = store->saved.is_clean && !store->tail.header ? tail_begin(store) : 0;

    if (err)
        return err;
    store->root.session = viola_random();
    store->allocator.swept = store->saved.is_clean && store->saved.is_trimmed ? UINT64_MAX : 0;
    store->root.is_clean = store->root.is_trimmed = false;
    if (store->tail.header)
        tail_expect_session(store, store->root.session);

    store->membership.defers_saving = false;
    flush_count_begin(store);

    err = checkpoint_and_advance(store);
    if (err)
        return fail_to_save(store, err);
    err = tail_begin(store);
    store->is_recovering = err;
    return err;
}

static int start(struct store *store)
{
    int err = begin_session(store);

    if (err)
        return err;
    background_start(store);
    snprintf(store->label.name, sizeof(store->label.name), "%s", store->node->name);
    err = host_record_update(store, &store->node->reason);
    if (!err)
        err = labels_write(store, AREA_COUNT);
    if (!err)
        labels_refresh_spares(store);
    return err ? err : store_update(store->node);
}

static const struct candidate *find_lost_label(const struct store *store)
{
    for_each_candidate (each, store)
        if (each->lost_label)
            return each;
    return store->candidates.metadata.lost_label ? &store->candidates.metadata : NULL;
}

/* `accept` takes a wiped child back only if the node cannot open without that child. Otherwise an
 * `accept` for another reason would bring in whatever has been written there since. */
static int identify(struct viola_node *node)
{
    int err = members_assemble(node->store);
    const struct candidate *lost = find_lost_label(node->store);

    if (!lost || (err != VIOLA_BLANK && err != -ESTALE && err != VIOLA_GONE))
        return err;
    if (!lost->is_wiped)
        return err == VIOLA_GONE ? err : viola_fail(node, ESTALE, "%s", lost->lost_label);
    if (!viola_is_accepted(node))
        return viola_fail(node, -VIOLA_UNDECIDED,
                          "%s; if that was an accident, 'violactl accept %s' puts it back",
                          lost->lost_label, node->name);
    store_destroy(node->store);
    err = store_create(node);
    if (err)
        return err;
    node->store->takes_wiped = true;
    err = members_assemble(node->store);
    node->store->takes_wiped = false;
    return err;
}

static struct root_version version_of(const struct store *store)
{
    return (struct root_version){store->saved.session, store->saved.generation};
}

int store_open(struct viola_node *node)
{
    int err = store_create(node);

    if (!err)
        err = identify(node);

    struct store *store = node->store;
    if (err)
        return err;

    struct root_version found = version_of(store);
    err = check_tables(store);
    if (!err)
        err = store_recover(store);
    if (!err)
        err = recent_open(store);
    if (err)
        return err;
    if ((store->schema.flags & VIOLA_DOUBT_NEEDS_ALL) && store->doubts.count &&
        store_is_degraded(node) && !viola_is_accepted(node))
        return viola_fail(
            node, -VIOLA_UNDECIDED,
            "it crashed while writing, and %s, so data near those writes may be wrong; "
            "bring that member back, or 'violactl accept %s' serves it as it is",
            store_problem(node) ? store_problem(node) : "a member is missing", node->name);
    if (node->spec->has_changing_members && node->spec->is_transparent)
        node->id.alias = (struct alias){store->member_table.origin_identity,
                                        store->member_table.origin_fingerprint, true};
    else if (node->spec->has_changing_members)
        node->id.formatted_layout = store->label.layout_hash;
    store_add_tables(store);
    if (store->is_read_only)
        store->is_recovering = false;
    else
        err = start(store);
    if (!err)
        watch_store_opened(node, found, version_of(store));
    return err;
}

int store_update(struct viola_node *node)
{
    struct store *store = node->store;
    struct viola_schema schema = {0};

    node->layer->schema(node, &schema);
    store->schema.timeout = schema.timeout;
    if (store->is_broken)
        return 0;
    store->member_unit = node->layer->member_unit ? node->layer->member_unit(node) : 0;

    bool has_changed = !store->is_read_only && members_have_changed(store);
    int err = has_changed ? layout_check(store) : 0;
    if (has_changed && !err)
        err = members_describe(store);
    if (has_changed && !err && (err = checkpoint(store)))
        return fail_to_save(store, err);
    if (!err && !store->is_read_only) {
        layout_set_windows(store);
        allocator_plan_sweep(store);
        recall_single_copies(store);
    }
    for_each_candidate (each, store)
        each->retry_at = node->graph->is_applying ? 0 : each->retry_at;
    if (!err && !store->is_read_only && node->graph->is_initializing &&
        node->spec->has_changing_members)
        err = members_enrol(store);
    return err;
}

static int end_session(struct store *store, bool is_flushed)
{
    background_stop(store);
    int err = store->is_broken ? -EIO : intents_retire(store, FOREVER);
    /* Only a flush empties the layer's hardened buffer, so the tail must stay if none was made. */
    store->root.is_clean = !err && (is_flushed || !viola_hardened(store->node, NULL));
    store->root.is_trimmed = allocator_is_trimmed(store);
    /* A clean root would make the samples of an earlier session count as current. */
    if (!err && !store->freshness.saves_at_flush && recent_save(store) < 0)
        store->root.is_clean = false;
    if (!err)
        err = members_resample(store);
    if (!err)
        err = checkpoint_and_advance(store);
    /* In a cluster, another host may own the record in state-dir by now. */
    if (!err && store_is_redundant(store) && !cluster_hooks)
        host_record_update(store, &(struct error){""});
    return err;
}

int store_close(struct viola_node *node, bool is_flushed)
{
    struct store *store = node->store;
    int err = 0;

    if (store->is_running) {
        err = end_session(store, is_flushed);
        tail_close(store, !err && store->saved.is_clean);
        watch_store_closed(node, version_of(store));
    }
    store_destroy(store);
    return node->health.lacks_store ? 0 : err;
}

uint64_t store_id(const struct viola_node *node)
{
    const struct uuid *uuid = &node->store->label.seal.owner;

    return hash_number(uuid->words[0], uuid->words[1]);
}

json_t *store_describe(const struct viola_node *node)
{
    const struct store *store = node->store;

    return json_pack("{s:s, s:o, s:o, s:o, s:o}", "uuid", uuid_text(store->label.seal.owner),
                     "generation", json_bits(store->saved.generation), "checkpoints",
                     json_bits(store->checkpoint.count), "page-reads",
                     json_bits(store->pages.reads), "repairs", json_bits(store->repairs));
}
