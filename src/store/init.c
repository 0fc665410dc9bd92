/*
 * init.c: formatting, of what is blank.
 *
 * The first thing written is a label that is not ready, which marks the holders as ours to format
 * again. The last is the same label, ready.
 */
#include <stdlib.h>
#include <string.h>

#include "graph/graph.h"
#include "store/label.h"
#include "store/transaction.h"

static bool may_overwrite(const struct store *store, size_t slot)
{
    return viola_is_forced(store->node, store->members[slot].edge);
}

static int check_blank(struct store *store, size_t slot)
{
    struct viola_child *edge = store->members[slot].edge;
    struct label label;
    int err = label_read(store, edge, &label);

    if (err && err != VIOLA_BLANK)
        return err;
    return viola_check_blank(store->node, edge,
                             !err && label.seal.version <= FORMAT_VERSION &&
                                 !(label.flags & LABEL_READY) &&
                                 strcmp(label.name, store->node->name) == 0);
}

void store_add_tables(struct store *store)
{
    struct table_root *tables = store->root.tables;

    for (size_t i = 0; i < VIOLA_MAX_TABLES; i++) {
        const struct viola_table *table = &store->schema.tables[i];

        if (!tables[i].key_words)
            tables[i] = (struct table_root){.key_words = table->key_words,
                                            .value_size = table->value_size,
                                            .bytes_per_row = table->bytes_per_row};
    }
}

static int design(struct store *store)
{
    const struct viola_node *node = store->node;
    struct table_root *tables = store->root.tables;
    struct label *label = &store->label;
    uint8_t *uuid = (uint8_t *)&label->seal.owner;

    *label = (struct label){.seal.owner = {{viola_random(), viola_random()}},
                            .flags = store_is_external(store) ? LABEL_EXTERNAL : 0,
                            .layout_hash = spec_layout_hash(node->spec),
                            .layer_version = store->schema.version,
                            .schema_flags = store->schema.flags};
    uuid[6] = (uuid[6] & 0x0f) | 0x40;
    uuid[8] = (uuid[8] & 0x3f) | 0x80;
    snprintf(label->type, sizeof(label->type), "%s", node->layer->name);
    snprintf(label->name, sizeof(label->name), "%s", node->name);

    store_add_tables(store);
    tables[TABLE_OBJECTS] = (struct table_root){.key_words = VIOLA_MAX_KEY_WORDS, VIOLA_MAX_OBJECT};
    tables[TABLE_INTENTS] = tables[TABLE_DOUBTS] =
        (struct table_root){.key_words = 1, sizeof(struct span)};
    tables[TABLE_SPACE] = (struct table_root){
        .key_words = 1,
        SPACE_ROW_BYTES,
        store->schema.flags & VIOLA_ALLOCATES ? SPACE_ROW_BLOCKS * BLOCK_BYTES : 0};
    store->root.member_count = (uint32_t)store->member_count;
    store->root.next_stamp = store->epoch_stamp = 1;
    for (size_t slot = 0; slot < store->slot_count; slot++)
        store->root.members[slot].id = viola_random();

    int err = members_describe(store);
    if (err)
        return err;
    layout_choose(store);
    return layout_check(store);
}

/* The spare pages are provisioned as they are needed. Old signatures at the end go too. */
static int clear_holder(void *context, size_t slot)
{
    struct store *store = context;
    const struct geometry *geometry = &store->label.geometry;
    struct viola_child *edge = store->members[slot].edge;
    uint64_t size = edge->node->size;
    const struct span spans[] = {
        {BLOCK_BYTES,
         JOURNAL_OFFSET + (uint64_t)geometry->copies * geometry->journal_blocks * BLOCK_BYTES},
        span_of(layout_payload_offset(store), geometry->payload_bytes),
        {may_overwrite(store, slot) ? size - MIB : size, size}};
    int err = 0;

    for (size_t i = 0; !err && store->members[slot].is_holder && i < COUNT_OF(spans); i++)
        err = edge_submit(edge, &(struct viola_request){VIOLA_ZERO, VIOLA_NO_HOLE, spans[i].start,
                                                        spans[i].end - spans[i].start});
    return err;
}

static int fill(struct store *store)
{
    struct viola_node *node = store->node;
    int err = viola_parallel(store->slot_count, clear_holder, store);

    layout_set_windows(store);
    if (!err && node->layer->format && (err = node->layer->format(node)))
        return err;

    json_t *graph = sketch_graph(node);
    store->root.is_clean = true;
    if (!err)
        err = sketch_save(store, graph);
    json_decref(graph);
    if (!err)
        err = checkpoint(store);
    return err ? viola_fail(node, -err, "cannot write its metadata: %s", strerror(-err)) : 0;
}

static int format(struct store *store)
{
    int err = 0;

    for (size_t slot = 0; !err && slot < store->slot_count; slot++)
        if (store->members[slot].is_holder && !may_overwrite(store, slot))
            err = check_blank(store, slot);
    if (!err)
        err = design(store);
    if (!err)
        err = labels_write(store, 0);
    if (!err)
        err = fill(store);
    if (!err)
        err = members_remember(store);
    store->label.flags |= LABEL_READY;
    for (unsigned front = 0; !err && front < FRONT_COUNT; front++)
        err = labels_write(store, front);
    if (!err)
        viola_log(store->node, "formatted");
    return err;
}

static bool any_may_be_overwritten(const struct store *store)
{
    for (size_t slot = 0; slot < store->slot_count; slot++)
        if (store->members[slot].is_holder && may_overwrite(store, slot))
            return true;
    return false;
}

int store_init(struct viola_node *node)
{
    int err = store_create(node);

    if (err)
        return err;
    err = members_identify(node->store);

    bool is_unusable = err == -ESTALE || err == VIOLA_CORRUPT || err == -ENOTSUP;
    bool formats = err == VIOLA_BLANK || (is_unusable && any_may_be_overwritten(node->store));
    store_destroy(node->store);
    if (is_unusable && !formats)
        error_format(&node->reason, "%s; 'violactl init --force %s' overwrites that Viola node",
                     node->reason.text, node->name);
    if (!formats)
        return err;
    if (node->spec->is_read_only)
        return viola_fail(node, EROFS, "it is read-only, and cannot be formatted");

    err = store_create(node);
    if (err)
        return err;
    err = format(node->store);
    store_destroy(node->store);
    return err;
}
