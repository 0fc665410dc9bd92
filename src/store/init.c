/*
 * init.c: formatting a new store on blank children.
 *
 * The first write is a label without LABEL_READY, which lets an interrupted `init` format those
 * holders again. The last write is the same label with LABEL_READY.
 */
#include <string.h>

#include "base/text.h"
#include "graph/check/protection.h"
#include "graph/lien/lien.h"
#include "store/journal/transaction.h"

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
static void assign_slots(struct store *store)
{
    struct member_table *table = &store->member_table;
    struct viola_node *first = store->node->children[0].node;

    for (size_t slot = 0; slot < store->node->spec->members.count; slot++) {
        candidate_set_slot(&store->candidates.all[slot], slot);
        table->roles |= viola_bit(slot);
    }
    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        bool is_data = slot != METADATA_SLOT;

        if (store->members[slot].edge)
            table->slots[slot] = (struct slot){
                viola_random() | 1, hash_text(0, viola_child_name(store->members[slot].edge)),
                .role = is_data ? (uint8_t)slot : NO_ROLE,
                .flags = is_data ? SLOT_IN | SLOT_WHOLE : SLOT_IN};
    }
    table->origin_identity = first->id.identity;
    table->origin_fingerprint = first->id.fingerprint;
    member_table_changed(store);
}

static int plan_store(struct store *store)
{
    const struct viola_node *node = store->node;
    struct table_root *tables = store->root.tables;
    struct label *label = &store->label;
    uint8_t *uuid = (uint8_t *)&label->seal.owner;
    const struct viola_param *key = spec_redundancy_key(node->spec);
    uint64_t redundancy = key ? node->spec->values[key - node->layer->params].number : 0;

    store->membership.formatted_redundancy = (unsigned)redundancy;
    *label = (struct label){.seal.owner = {{viola_random(), viola_random()}},
                            .flags = store_is_external(store) ? LABEL_EXTERNAL : 0,
                            .layout_hash = spec_label_hash(node->spec, redundancy),
                            .layer_version = store->schema.version,
                            .schema_flags = store->schema.flags};
    uuid[6] = (uuid[6] & 0x0f) | 0x40;
    uuid[8] = (uuid[8] & 0x3f) | 0x80;
    snprintf(label->type, sizeof(label->type), "%s", node->layer->name);
    snprintf(label->name, sizeof(label->name), "%s", node->name);

    memcpy(tables, own_tables, sizeof(own_tables));
    store_add_tables(store);
    if (store->schema.flags & VIOLA_ALLOCATES)
        tables[TABLE_SPACE].bytes_per_row = BITMAP_ROW_BITS * BLOCK_BYTES;
    if (store_is_redundant(store))
        tables[TABLE_STALE].bytes_per_row = BITMAP_ROW_BITS * VIOLA_STALE_REGION /
                                            (store_is_external(store) ? 2 : VIOLA_MAX_MEMBERS);
    store->root.next_stamp = store->pages.epoch_stamp = 1;

    int err = members_describe(store);
    if (err)
        return err;
    layout_choose(store);
    return layout_check(store);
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

    store->membership.defers_saving = false;
    layout_set_windows(store);
    if (!err && node->layer->format && (err = node->layer->format(node)))
        return err;

    json_t *sections = config_copy_sections(node);
    store->root.is_clean = true;
    if (!err)
        err = config_copy_save(store, sections);
    json_decref(sections);
    if (!err)
        err = checkpoint(store);
    return err ? viola_fail(node, -err, "cannot write its metadata: %s", strerror(-err)) : 0;
}

/* Only a transparent layer keeps a child's data, and only that of its first child. */
static bool will_be_overwritten(const struct store *store, size_t slot)
{
    return member_holds_metadata(store, slot) ||
           (member_is_in(store, slot) && (slot || !store->node->spec->is_transparent));
}

static int format(struct store *store)
{
    int err = 0;

    store->membership.defers_saving = store->is_formatting = true;
    for_each_candidate (each, store)
        if (!node_is_open(each->edge->node))
            return node_fail_for_child(store->node, each->edge->node);
    err = liens_check_children(store->node);
    for_each_candidate (each, store)
        err = err ? err : protection_check_edge(store->node, each->edge);
    assign_slots(store);
    for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++)
        if (will_be_overwritten(store, slot) &&
            !viola_is_forced(store->node, store->members[slot].edge))
            err = check_blank(store, store->members[slot].edge);
    if (!err)
        err = plan_store(store);
    if (!err)
        err = labels_write(store, 1);
    if (!err)
        err = fill(store);
    if (!err)
        err = host_record_update(store, &store->node->reason);
    store->label.flags |= LABEL_READY;
    if (!err)
        err = labels_write(store, AREA_COUNT);
    if (!err)
        viola_log(store->node, "formatted");
    return err;
}

/* Forcing one child of a store that can take it in is no reason to format the others. */
static bool may_be_overwritten(const struct store *store)
{
    struct viola_node *node = store->node;

    if (store_is_external(store))
        return viola_is_forced(node, store->candidates.metadata.edge);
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
            (each->problem == PROBLEM_FOREIGN || each->problem == PROBLEM_CLONE))
            return candidate_name(each);
    return store->node->name;
}

int store_init(struct viola_node *node)
{
    int err = store_create(node);

    if (err)
        return err;
    err = members_assemble(node->store);

    bool is_unusable = err == -ESTALE || err == VIOLA_CORRUPT || err == -ENOTSUP;
    bool formats = err == VIOLA_BLANK || (is_unusable && may_be_overwritten(node->store));
    /* If the config is at fault, the advice to mend it has been given, and --force would harm. */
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
