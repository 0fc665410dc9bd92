/*
 * init.c: formatting, of what is blank.
 *
 * The first thing written is a label that is not ready, which marks the holders as ours to format
 * again. The last is the same label, ready.
 */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "graph/check/protection.h"
#include "graph/core/graph.h"
#include "graph/lien/lien.h"
#include "store/journal/transaction.h"
#include "store/members/member.h"

static int check_blank(struct store *store, struct viola_child *edge)
{
    struct label label;
    int err = label_read(store, edge, &label);

    if (err && err != VIOLA_BLANK && err != LABEL_WIPED && err != LABEL_REUSED)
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

/* Spares are enrolled when the store opens. */
static void seat_children(struct store *store)
{
    struct roster *roster = &store->roster;
    struct viola_node *first = store->node->children[0].node;

    for (size_t slot = 0; slot < store->node->spec->members.count; slot++) {
        candidate_seat(&store->candidates[slot], slot);
        roster->roles |= viola_bit(slot);
    }
    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        bool is_data = slot != METADATA_SLOT;

        if (store->members[slot].edge)
            roster->seats[slot] = (struct seat){
                viola_random() | 1, hash_text(0, viola_child_name(store->members[slot].edge)),
                .role = is_data ? (uint8_t)slot : NO_ROLE,
                .flags = is_data ? SEAT_IN | SEAT_WHOLE : SEAT_IN};
    }
    roster->origin_identity = first->id.identity;
    roster->origin_fingerprint = first->id.fingerprint;
    roster_changed(store);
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

    memcpy(tables, own_tables, sizeof(own_tables));
    store_add_tables(store);
    if (store->schema.flags & VIOLA_ALLOCATES)
        tables[TABLE_SPACE].bytes_per_row = SPACE_ROW_BLOCKS * BLOCK_BYTES;
    if (store_is_redundant(store))
        tables[TABLE_STALE].bytes_per_row = STALE_ROW_REGIONS * VIOLA_STALE_REGION /
                                            (store_is_external(store) ? 2 : VIOLA_MAX_MEMBERS);
    store->root.next_stamp = store->epoch_stamp = 1;

    int err = members_describe(store);
    if (err)
        return err;
    layout_choose(store);
    return layout_check(store);
}

/* The spare pages are provisioned as they are needed. Old signatures at the end go too. */
int holder_clear(struct store *store, struct viola_child *edge)
{
    const struct geometry *geometry = &store->label.geometry;
    uint64_t size = edge->node->size;
    const struct span spans[] = {
        {BLOCK_BYTES,
         JOURNAL_OFFSET + (uint64_t)geometry->copies * geometry->journal_blocks * BLOCK_BYTES},
        span_of(layout_payload_offset(store), geometry->payload_bytes),
        {viola_is_forced(store->node, edge) ? size - MIB : size, size}};
    int err = 0;

    for (size_t i = 0; !err && i < COUNT_OF(spans); i++)
        err = store_submit(edge, &(struct viola_request){VIOLA_ZERO, VIOLA_NO_HOLE, spans[i].start,
                                                         spans[i].end - spans[i].start});
    return err;
}

static int clear_holder(void *context, size_t slot)
{
    struct store *store = context;

    return member_holds_metadata(store, slot) ? holder_clear(store, store->members[slot].edge) : 0;
}

static int fill(struct store *store)
{
    struct viola_node *node = store->node;
    int err = viola_parallel(MOST_SLOTS, clear_holder, store);

    store->withholds_roster = false;
    layout_set_windows(store);
    if (!err && node->layer->format && (err = node->layer->format(node)))
        return err;

    json_t *graph = config_copy_graph(node);
    store->root.is_clean = true;
    if (!err)
        err = config_copy_save(store, graph);
    json_decref(graph);
    if (!err)
        err = checkpoint(store);
    return err ? viola_fail(node, -err, "cannot write its metadata: %s", strerror(-err)) : 0;
}

/* Only a transparent layer leaves a child's data as it is, and only the first one's. */
static bool will_be_overwritten(const struct store *store, size_t slot)
{
    return member_holds_metadata(store, slot) ||
           (member_is_in(store, slot) && (slot || !store->node->spec->is_transparent));
}

static int format(struct store *store)
{
    int err = 0;

    store->withholds_roster = store->is_formatting = true;
    for_each_candidate (each, store)
        if (!node_is_open(each->edge->node))
            return node_fail_for_child(store->node, each->edge->node);
    err = liens_check_children(store->node);
    for_each_candidate (each, store)
        err = err ? err : protection_check_edge(store->node, each->edge);
    seat_children(store);
    for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++)
        if (will_be_overwritten(store, slot) &&
            !viola_is_forced(store->node, store->members[slot].edge))
            err = check_blank(store, store->members[slot].edge);
    if (!err)
        err = design(store);
    if (!err)
        err = labels_write(store, 0);
    if (!err)
        err = fill(store);
    if (!err)
        err = members_remember(store, &store->node->reason);
    store->label.flags |= LABEL_READY;
    for (unsigned front = 0; !err && front < FRONT_COUNT; front++)
        err = labels_write(store, front);
    if (!err)
        viola_log(store->node, "formatted");
    return err;
}

/* Forcing one child of a store that can take it in is no reason to format the others. */
static bool may_be_overwritten(const struct store *store)
{
    struct viola_node *node = store->node;

    if (store_is_external(store))
        return viola_is_forced(node, store->metadata.edge);
    if (node->spec->has_changing_members)
        return node_is_forced(node);
    for_each_candidate (each, store)
        if (viola_is_forced(node, each->edge))
            return true;
    return false;
}

/* A foreign child beside the node's own members is the only one that needs to be overwritten. */
static const char *name_to_force(const struct store *store)
{
    for_each_candidate (each, store)
        if (store->node->spec->has_changing_members &&
            (each->complaint == COMPLAINT_FOREIGN || each->complaint == COMPLAINT_CLONE))
            return candidate_name(each);
    return store->node->name;
}

int store_init(struct viola_node *node)
{
    int err = store_create(node);

    if (err)
        return err;
    err = members_identify(node->store);

    bool is_unusable = err == -ESTALE || err == VIOLA_CORRUPT || err == -ENOTSUP;
    bool formats = err == VIOLA_BLANK || (is_unusable && may_be_overwritten(node->store));
    /* Where the config is at fault, its own advice is the only one. */
    if (is_unusable && !formats && !node->health.fix)
        error_format(&node->reason,
                     "%s; check that the config names the right disks, or, only if that data is no "
                     "longer needed, 'violactl init --force %s' overwrites that Viola node",
                     node->reason.text, name_to_force(node->store));
    store_destroy(node->store);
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
