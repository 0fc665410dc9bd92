/* label.c: reading and writing the sector that says which store a holder belongs to. */
#include <stdlib.h>

#include "base/text.h"
#include "store/store.h"

#define LABEL_TIMEOUT (5 * VIOLA_SECOND)

bool label_is_valid(const struct label *label)
{
    const struct geometry *geometry = &label->geometry;
    const uint64_t huge = UINT64_C(1) << 40;

    if (!is_sealed(label, sizeof(*label), LABEL_MAGIC, NULL))
        return false;
    /* Only the seal is the same in every version. */
    return label->seal.version > FORMAT_VERSION ||
           (geometry->copies && geometry->copies <= MOST_COPIES && geometry->journal_blocks >= 16 &&
            geometry->journal_blocks <= 4096 && geometry->spare_pages < huge &&
            geometry->payload_bytes < huge && geometry->data_start >= JOURNAL_OFFSET &&
            geometry->data_start < huge && geometry->group_pages < huge &&
            geometry->group_bytes < huge && label->slot < MOST_SLOTS &&
            (!geometry->group_pages || geometry->group_bytes || (label->flags & LABEL_EXTERNAL)) &&
            memchr(label->type, 0, sizeof(label->type)) &&
            memchr(label->name, 0, sizeof(label->name)));
}

static int read_label(struct store *store, struct viola_child *edge, unsigned area,
                      struct label *label)
{
    if (edge->node->size < area * AREA_STRIDE + BLOCK_BYTES)
        return VIOLA_BLANK;

    struct label *block = buffer_get(&store->staging, BLOCK_BYTES);
    int err = copy_read((struct copy){edge, area * AREA_STRIDE}, block, BLOCK_BYTES);
    *label = *block;
    viola_buffer_put(block);
    return err ? err : label_is_valid(label) ? 0 : VIOLA_BLANK;
}

static int check_signature(struct store *store, struct viola_child *edge, const struct label *label,
                           bool is_intact)
{
    struct error found;

    if (label->seal.version > FORMAT_VERSION || !(label->flags & LABEL_READY))
        return 0;
    if (signature_find_foreign(store, edge, label->seal.owner, is_intact, &found))
        return viola_fail(store->node, -LABEL_REUSED, "'%s' has been reused: it now holds %s",
                          viola_child_name(edge), found.text);
    if (is_intact || store->takes_wiped)
        return 0;
    return viola_fail(store->node, -LABEL_WIPED, "the signature of '%s' has been wiped",
                      viola_child_name(edge));
}

int label_read(struct store *store, struct viola_child *edge, struct label *label)
{
    struct label second;
    int err = read_label(store, edge, 0, label), second_err = read_label(store, edge, 1, &second);
    /* A first sector that cannot be read is damaged, and not wiped. */
    bool is_intact = err != VIOLA_BLANK || (!second_err && signature_is_intact(label, &second));

    /* A slice or partition that has moved can start at the second label. All data would shift. */
    if (!err && (label->flags & LABEL_SECOND) &&
        (second_err || !uuids_are_equal(label->seal.owner, second.seal.owner)))
        return viola_fail(store->node, -LABEL_REUSED,
                          "'%s' starts 1M after the start of a member of '%s'; correct its offset",
                          viola_child_name(edge), label->name);
    /* Formatting begins with the first area, so a second label of another store is left over. */
    if (!second_err &&
        (err || (uuids_are_equal(label->seal.owner, second.seal.owner) &&
                 ((second.flags & ~label->flags & (LABEL_READY | LABEL_REQUIRED_FEATURES)) ||
                  second.seal.version > label->seal.version ||
                  second.layer_version > label->layer_version)))) {
        *label = second;
        err = 0;
    }
    if (!err)
        return check_signature(store, edge, label, is_intact);
    err = err == VIOLA_BLANK ? second_err : err;
    if (err != VIOLA_BLANK)
        return viola_fail(store->node, EIO, "cannot read the label of '%s': %s",
                          viola_child_name(edge), strerror(-err));
    return err;
}

static int write_label(struct store *store, struct copy copy, size_t slot, uint64_t id)
{
    struct label label = store->label;
    char *block = buffer_get(&store->staging, BLOCK_BYTES);
    int err = 0;

    label.flags = copy.offset ? label.flags | LABEL_SECOND : label.flags & ~(uint32_t)LABEL_SECOND;
    label.slot = (uint32_t)slot;
    label.member_id = id;
    signature_put(&label);
    seal_block(&label, sizeof(label), LABEL_MAGIC, store->label.seal.owner);
    if (copy_read(copy, block, BLOCK_BYTES) < 0 || memcmp(block, &label, sizeof(label)) != 0) {
        if (store->is_running && member_is_in(store, slot) &&
            !label_is_valid((struct label *)block)) {
            viola_log(store->node, "a label of '%s' was damaged, and is repaired",
                      viola_child_name(copy.edge));
            store->repairs++;
        }
        memset(block, 0, BLOCK_BYTES);
        err = copy_write(copy, memcpy(block, &label, sizeof(label)), BLOCK_BYTES);
    }
    viola_buffer_put(block);
    return err;
}

struct label_area {
    struct store *store;
    unsigned area;
};

static int write_label_on(void *context, size_t slot)
{
    const struct label_area *where = context;
    struct store *store = where->store;

    return write_label(store, (struct copy){store->members[slot].edge, where->area * AREA_STRIDE},
                       slot, store->member_table.slots[slot].id);
}

int labels_write(struct store *store, unsigned area_count)
{
    int err = 0;

    for (unsigned area = 0; !err && area < area_count; area++) {
        err = holders_in_parallel(store, write_label_on, &(struct label_area){store, area});
        if (!err)
            err = members_flush(store, FLUSH_ALL);
    }
    return err ? viola_fail(store->node, -err, "cannot write its labels: %s", strerror(-err)) : 0;
}

int label_install(struct store *store, struct viola_child *edge, size_t slot, uint64_t id)
{
    int err = write_label(store, (struct copy){edge, 0}, slot, id);

    /* If a power cut left only the second label, the child would count as wiped. */
    if (!err)
        err = store_submit(edge, &(struct viola_request){.op = VIOLA_FLUSH});
    return err ? err : write_label(store, (struct copy){edge, AREA_STRIDE}, slot, id);
}

/* A spare that fails here is examined again before it is used. */
void labels_refresh_spares(struct store *store)
{
    for_each_candidate (each, store) {
        if (each->slot == NO_SLOT || each->problem || candidate_is_in(each) ||
            !store->members[each->slot].is_holder || member_has_role(store, each->slot))
            continue;
        each->bypasses_guard = true;
        label_install(store, each->edge, each->slot, store->member_table.slots[each->slot].id);
        each->bypasses_guard = false;
    }
}

const char *store_read_owner(struct viola_child *edge)
{
    struct label *label = probe_buffer(BLOCK_BYTES);
    struct viola_request request = {VIOLA_READ, 0, 0, BLOCK_BYTES, label};
    bool is_found = edge->node->size >= BLOCK_BYTES &&
                    edge_submit_within(edge, &request, LABEL_TIMEOUT) == 0 &&
                    label_is_valid(label) && label->seal.version <= FORMAT_VERSION;
    const char *name = is_found ? text_intern(label->name) : NULL;
    const char *known = name ? host_record_read(name).uuid : NULL;

    /* Hosts that were set up alike use the same names. */
    if (known && known != uuid_text(label->seal.owner))
        name = NULL;
    free(label);
    return name;
}

uint32_t viola_stored_version(struct viola_node *node)
{
    return store_of(node)->label.layer_version;
}

int viola_raise_version(struct viola_node *node)
{
    struct store *store = store_of(node);
    if (store->is_read_only || node->graph->is_on_trial)
        return -EROFS;
    store->label.layer_version = store->schema.version;
    return labels_write(store, AREA_COUNT);
}
