/*
 * tail.c: the journal entries that are not on disk yet, in a mapped file in run-dir.
 *
 * The process can die between any two instructions, so bytes are stored before the number that
 * makes them valid. A loss mark is a small file beside the tail. It says that a disk beneath the
 * node lost unflushed writes while the node was closed, so that the tail must not be trusted.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "graph/core/ownership.h"
#include "graph/fault/loss.h"
#include "graph/io/overlay.h"
#include "store/store.h"

#define SMALLEST_RING (64 * KIB)

static void publish(uint64_t *field, uint64_t value)
{
    __atomic_store_n(field, value, __ATOMIC_RELEASE);
}

static void note_loss(struct tail_header *header, bool has_clients_lost)
{
    publish(&header->has_failed_flush, true);
    publish(&header->loss,
            header->loss | TAIL_LOST_CACHE | (has_clients_lost ? TAIL_LOST_CLIENT_WRITES : 0));
}

/* Under an overlay the tail is in private memory, and the file in run-dir stays as it is. */
static int map_new(const struct store *store, struct shared_file *file)
{
    if (!store->node->overlay)
        return host->map_shared(file, &store->node->reason);

    size_t size = align_up(file->size, PAGE_BYTES);
    file->memory = aligned_alloc(PAGE_BYTES, size);
    if (file->memory)
        memset(file->memory, 0, size);
    return file->memory ? 0 : -ENOMEM;
}

static int work_on_copy(struct store *store)
{
    struct shared_file original = store->tail.file;
    int err = map_new(store, &store->tail.file);

    if (store->tail.file.memory)
        memcpy(store->tail.file.memory, original.memory, original.size);
    host->unmap_shared(&original, false);
    store->node->overlay->has_unflushed_writes = true;
    return err;
}

static int adopt(struct store *store)
{
    struct tail *tail = &store->tail;

    tail->header = tail->file.memory;
    tail->ring = (uint8_t *)(tail->header + 1) + tail->header->hardened_bytes;
    if (reserve_charge(&tail->charge, tail->file.memory, tail->file.size) < 0)
        return viola_fail(store->node, ENOMEM, "no room for its journal; raise 'memory'");
    return 0;
}

static uint64_t hardened_bytes(const struct store *store)
{
    return align_up(store->schema.hardened_size, PAGE_BYTES);
}

/* These fields are the same in every version. */
static bool is_of_this_store(const struct store *store)
{
    const struct tail_header *header = store->tail.file.memory;

    return store->tail.file.size >= offsetof(struct tail_header, sessions) &&
           header->magic == TAIL_MAGIC && header->boot == host->boot &&
           uuids_are_equal(header->owner, store->label.seal.owner);
}

static bool is_whole(const struct shared_file *file)
{
    const struct tail_header *header = file->memory;

    return file->size > sizeof(*header) && header->ring_bytes >= SMALLEST_RING &&
           header->hardened_bytes < file->size &&
           header->ring_bytes == file->size - sizeof(*header) - header->hardened_bytes;
}

/* A snapshot of a running node has its UUID and session, and must leave its tail alone. */
static bool may_be_snapshot(const struct store *store)
{
    for (size_t slot = 0; store->is_read_only && slot < MOST_SLOTS; slot++)
        if (member_is_in(store, slot) &&
            viola_child_identity(store->members[slot].edge) != store->saved.members[slot].identity)
            return true;
    return false;
}

/* 1 if the tail continues the durable root, 0 if it is useless, or an error with a reason. */
static int judge(const struct store *store)
{
    const struct tail_header *header = store->tail.file.memory;
    const struct root *root = &store->saved;

    if (!is_of_this_store(store) || may_be_snapshot(store))
        return 0;
    if (header->version > FORMAT_VERSION)
        return viola_fail(store->node, ENOTSUP, "a newer Viola crashed on it, and must recover it");
    if (!is_whole(&store->tail.file))
        return root->is_clean || viola_is_accepted(store->node)
                   ? 0
                   : viola_fail(store->node, -VIOLA_UNDECIDED,
                                "its file in run-dir is damaged; 'violactl accept %s' gives up the "
                                "writes that were not flushed",
                                store->node->name);
    if (header->sessions[0] == root->session || header->sessions[1] == root->session)
        return !root->is_clean;
    if (header->durable <= root->table_lsn || store->is_read_only || viola_is_accepted(store->node))
        return 0;
    return viola_fail(store->node, ESTALE,
                      "its disks are an older copy of those that the daemon crashed on; "
                      "'violactl accept %s' takes them, and gives up the others' last writes",
                      store->node->name);
}

/* The file is named by UUID, so that renaming a node never replaces another store's tail. */
static void name_file(struct store *store)
{
    store->tail.file = (struct shared_file){.name = uuid_text(store->label.seal.owner),
                                            .is_secret = store->node->spec->protection.hides};
}

/* A mark is named after the node, whose UUID is unknown while it is closed. `member` may be
 * NULL. */
static struct shared_file loss_mark(const char *node, const char *member, size_t size)
{
    uint64_t hash = hash_text(0, node);
    char name[32];

    snprintf(name, sizeof(name), "void-%016" PRIx64, member ? hash_text(hash, member) : hash);
    return (struct shared_file){text_intern(name), .size = size};
}

int store_mark_loss(const char *node, const char *member, struct error *error)
{
    struct shared_file mark = loss_mark(node, member, PAGE_BYTES);
    int err = host->map_shared(&mark, error);

    if (!err)
        host->unmap_shared(&mark, false);
    return err;
}

static bool can_drop(struct store *store, uint64_t slots)
{
    return store_is_redundant(store) && roles_suffice(store, roles_with(store, SLOT_WHOLE, slots));
}

/* 1 if the mark exists, 0 if not, or an error. */
static int find_loss_mark(struct store *store, const struct viola_node *member, bool removes)
{
    struct shared_file mark = loss_mark(store->node->name, member ? member->name : NULL, 0);
    int err = host->map_shared(&mark, &store->node->reason);

    if (err)
        return err == -ENOENT ? 0 : err;
    host->unmap_shared(&mark, removes);
    return 1;
}

/* A store on a separate child holds clients' writes only while its lien binds the data child. */
static bool holds_client_writes(struct viola_node *node)
{
    int lien = node->spec->members.first ? viola_get_lien(node, node->children) : VIOLA_BOUND;

    return lien != VIOLA_NO_LIEN && lien != VIOLA_WATCHED;
}

static void note_lost_members(struct store *store, struct tail_header *header, uint64_t slots)
{
    if (!header->loss && can_drop(store, header->dropped | slots))
        publish(&header->dropped, header->dropped | slots);
    else
        note_loss(header, holds_client_writes(store->node));
}

/* Moves the loss marks into the tail. `header` is NULL if there is no tail. */
static int apply_loss_marks(struct store *store, struct tail_header *header)
{
    bool has_member_marks = store_is_redundant(store) || store->node->spec->members.first;
    int whole = find_loss_mark(store, NULL, false);
    uint64_t slots = 0;
    bool has_any = whole > 0;

    if (whole < 0)
        return whole;
    for_each_candidate (each, store) {
        const struct viola_node *member = each->edge->node;
        int found = has_member_marks && member ? find_loss_mark(store, member, false) : 0;

        if (found < 0)
            return found;
        has_any |= found;
        slots |= found && member_is_in(store, each->slot) ? viola_bit(each->slot) : 0;
    }
    if (header && whole)
        note_loss(header, true);
    if (header && slots)
        note_lost_members(store, header, slots);
    if (!has_any || store->is_read_only || store->node->overlay)
        return 0;
    /* Remove the marks only now that the tail has them, or a crash would forget the loss. */
    find_loss_mark(store, NULL, true);
    for_each_candidate (each, store)
        if (each->edge->node)
            find_loss_mark(store, each->edge->node, true);
    return 0;
}

int tail_find(struct store *store, bool *is_valid)
{
    name_file(store);
    int err = host->map_shared(&store->tail.file, &store->node->reason);

    *is_valid = false;
    if (err)
        return err == -ENOENT ? apply_loss_marks(store, NULL) : err;

    int verdict = judge(store);
    *is_valid = verdict > 0;
    if (!*is_valid) {
        host->unmap_shared(&store->tail.file, false);
        return verdict ? verdict : apply_loss_marks(store, NULL);
    }
    if (store->node->overlay && (err = work_on_copy(store)))
        return err;

    struct tail_header *header = store->tail.file.memory;
    err = apply_loss_marks(store, header);
    if (header->loss) {
        note_loss(header, (header->loss & TAIL_LOST_CACHE) && store->node->spec->members.first &&
                              holds_client_writes(store->node));
        memset(header + 1, 0, header->hardened_bytes);
    }
    if (!err && (header->loss & TAIL_LOST_CLIENT_WRITES))
        err = node_record_loss(store->node);
    return err ? err : adopt(store);
}

void store_mark_tail(struct viola_node *node, enum tail_mark mark)
{
    struct tail_header *header = node->store->tail.header;

    if (!header || node->store->is_read_only)
        return;
    if (mark == TAIL_MARK_DOUBTED || mark == TAIL_MARK_LOST)
        note_loss(header, mark == TAIL_MARK_LOST);
    else
        publish(&header->loss, (header->loss & ~(uint64_t)TAIL_WRITTEN_OFF) |
                                   (mark == TAIL_MARK_SUSPENDED ? TAIL_WRITTEN_OFF : 0));
}

static int create(struct store *store)
{
    struct tail *tail = &store->tail;
    uint64_t journal_bytes = store->label.geometry.journal_blocks * BLOCK_BYTES;
    uint64_t ring_bytes =
        power_of_two_below(clamp_u64(buffer_pool_capacity() / 32, SMALLEST_RING, journal_bytes));

    name_file(store);
    tail->file.size = sizeof(struct tail_header) + hardened_bytes(store) + ring_bytes;
    int err = map_new(store, &tail->file);
    if (err)
        return err;

    struct tail_header *header = tail->file.memory;
    header->version = FORMAT_VERSION;
    header->boot = boot_stamp();
    header->owner = store->label.seal.owner;
    header->hardened_bytes = hardened_bytes(store);
    header->ring_bytes = ring_bytes;
    return adopt(store);
}

int tail_begin(struct store *store)
{
    int err = store->tail.header ? 0 : create(store);
    struct tail_header *header = store->tail.header;

    if (err)
        return err;
    memset(header->all_flights, 0, sizeof(header->all_flights));
    publish(&header->has_last_writes, true);
    publish(&header->has_failed_flush, false);
    publish(&header->head, store->journal.head);
    publish(&header->loss, 0);
    publish(&header->durable, store->journal.head);
    publish(&header->sessions[0], store->saved.session);
    publish(&header->magic, TAIL_MAGIC);
    return 0;
}

void tail_expect_session(struct store *store, uint64_t session)
{
    struct tail_header *header = store->tail.header;

    publish(&header->sessions[0], store->saved.session);
    publish(&header->sessions[1], session);
}

void tail_close(struct store *store, bool removes)
{
    reserve_destroy(&store->tail.charge);
    if (store->node->overlay)
        free(store->tail.file.memory);
    else if (store->tail.file.memory)
        host->unmap_shared(&store->tail.file, removes);
    store->tail = (struct tail){0};
}

void tail_append(struct store *store, const struct entry_header *entry)
{
    struct tail *tail = &store->tail;
    size_t start = store->journal.head % tail->header->ring_bytes;
    size_t first = min_u64(entry->size, tail->header->ring_bytes - start);

    memcpy(tail->ring + start, entry, first);
    memcpy(tail->ring, (const char *)entry + first, entry->size - first);
    store->journal.head += entry->size;
    store->journal.needs_barrier |= !(entry->flags & VIOLA_UNORDERED);
    publish(&tail->header->head, store->journal.head);
}

void tail_copy(const struct store *store, uint64_t lsn, void *data, size_t length)
{
    const struct tail *tail = &store->tail;
    size_t start = lsn % tail->header->ring_bytes;
    size_t first = min_u64(length, tail->header->ring_bytes - start);

    memcpy(mempcpy(data, tail->ring + start, first), tail->ring, length - first);
}

void *viola_hardened(struct viola_node *node, size_t *size)
{
    struct tail_header *header = node->store ? node->store->tail.header : NULL;

    if (size)
        *size = header ? header->hardened_bytes : 0;
    return header && header->hardened_bytes ? header + 1 : NULL;
}
