/*
 * host_record.c: what this host remembers of a store, in a file in state-dir.
 *
 * The record exposes members that are stale when the current members are absent. It has the member
 * table's generation. It also lists who is out, since a crash can leave on one member a table that
 * was never in force, whose generation could pass for a later table's.
 *
 * While the record is out of date and can be neither written nor removed, no write is acknowledged.
 * The next start could otherwise serve a dropped member that lacks the write.
 */
#include "graph/core/note.h"
#include "graph/core/ownership.h"
#include "store/members/internal.h"

#define RETRY_INTERVAL VIOLA_SECOND

static uint64_t checksum_of_record(const json_t *note)
{
    uint64_t hash =
        hash_number(hash_text(0, json_member_text(note, "uuid")), json_member_bits(note, "roster"));
    const json_t *term;
    size_t index;

    hash = hash_number(hash, json_member_bits(note, "flushes"));
    json_array_foreach (json_object_get(note, "out"), index, term)
        hash = hash_number(hash, (uint64_t)json_integer_value(term));
    return hash >> 1;
}

/* A damaged record counts as absent. A record from an earlier release may lack the checksum. */
static json_t *read_record(const char *name)
{
    json_t *note = note_read(name);

    if (json_member_text(note, "uuid") && json_is_array(json_object_get(note, "out")) &&
        (!json_object_get(note, "checksum") ||
         json_member_bits(note, "checksum") == checksum_of_record(note)))
        return note;
    json_decref(note);
    return NULL;
}

struct known_store host_record_read(const char *name)
{
    json_t *note = read_record(name);
    struct known_store known = {json_member_interned(note, "uuid"),
                                json_member_bits(note, "roster"),
                                json_member_bits(note, "flushes")};

    json_decref(note);
    return known;
}

/* A hash that stands for the member, and changes each time that the member comes in. */
static uint64_t term_of(const struct slot *entry)
{
    return hash_number(entry->id, entry->tenure) >> 1;
}

bool host_record_is_newer(const struct store *store)
{
    json_t *note = read_record(store->node->name), *term;
    bool is_newer = !note || json_member_bits(note, "roster") > store->member_table.generation;
    size_t index;

    json_array_foreach (json_object_get(note, "out"), index, term)
        for (size_t slot = 0; slot < store->member_count; slot++)
            is_newer |= member_is_in(store, slot) && term_of(&store->member_table.slots[slot]) ==
                                                         (uint64_t)json_integer_value(term);
    json_decref(note);
    return is_newer;
}

static int write_record(struct store *store, const struct member_table *table, struct error *error)
{
    if (store->node->overlay)
        return 0;

    json_t *out = json_array();

    for (const struct slot *entry = table->slots; entry < table->slots + METADATA_SLOT; entry++)
        if (entry->id && !(entry->flags & SLOT_IN))
            json_array_append_new(out, json_bits(term_of(entry)));

    json_t *note = json_pack("{s:s, s:o, s:o}", "uuid", uuid_text(store->label.seal.owner),
                             "roster", json_bits(table->generation), "out", out);
    json_object_set_new(note, "flushes", json_bits(store->freshness.completed));
    json_object_set_new(note, "checksum", json_bits(checksum_of_record(note)));
    return note_write(store->node->name, note, error);
}

/* Without a record, a lone mirror half waits for the operator. With an old record it may serve. */
static int write_or_remove(struct store *store, const struct member_table *table,
                           struct error *error)
{
    struct viola_node *node = store->node;
    int err = write_record(store, table, error);

    if (err && !store->host_record.is_outdated)
        log_about(LEVEL_ERROR, node->name, "%s", error->text);

    bool is_outdated = err && store_is_redundant(store) &&
                       note_write(node->name, NULL, &(struct error){""}) < 0 &&
                       (store->host_record.is_outdated || store_is_degraded(node) ||
                        host_record_read(node->name).uuid == uuid_text(store->label.seal.owner));
    store->host_record.retry_at = viola_now() + RETRY_INTERVAL;
    if (is_outdated != store->host_record.is_outdated) {
        store->host_record.is_outdated = is_outdated;
        store->host_record.deadline = viola_now() + store_timeout(store);
        wake_all(&store->changed);
        members_announce(store);
    }
    return err;
}

int host_record_update(struct store *store, struct error *error)
{
    struct error cause;
    int err = 0;

    mutex_lock(&store->membership.saving);
    /* A member table that is yet to be written will be recorded at that time. */
    bool is_pending = store_is_redundant(store) && (store->label.flags & LABEL_READY) &&
                      store->membership.changes != store->membership.changes_saved;
    struct known_store known =
        is_pending ? (struct known_store){0} : host_record_read(store->node->name);
    if (!is_pending && (known.uuid != uuid_text(store->label.seal.owner) ||
                        known.generation != store->member_table.generation))
        err = write_or_remove(store, &store->member_table, &cause);
    else if (!is_pending && known.flushes != store->freshness.completed)
        write_record(store, &store->member_table, &cause);
    mutex_unlock(&store->membership.saving);
    /* A failing state-dir must not keep an existing store from opening. */
    return err && (store->is_formatting || cluster_hooks) ? FAIL(error, -err, "%s", cause.text) : 0;
}

void host_record_save(struct store *store, const struct member_table *table)
{
    write_or_remove(store, table, &(struct error){""});
}

void host_record_retry(struct store *store)
{
    if (!store->host_record.is_outdated)
        return;
    mutex_lock(&store->membership.saving);
    if (store->host_record.is_outdated && viola_now() >= store->host_record.retry_at &&
        store->membership.changes == store->membership.changes_saved)
        host_record_save(store, &store->member_table);
    mutex_unlock(&store->membership.saving);
}

int store_await_record(struct viola_node *node)
{
    struct store *store = node->store;

    host_record_retry(store);
    /* The flush at closing acknowledges nothing. */
    if (node_is_closing(node))
        return 0;
    while (store->host_record.is_outdated && viola_now() < store->host_record.deadline) {
        uint64_t retry_at = store->host_record.retry_at;

        /* A retry is skipped while the member table is being saved, which ends in a retry too. */
        retry_at = retry_at > viola_now() ? retry_at : viola_now() + RETRY_INTERVAL;
        wait_until(&store->changed, min_u64(retry_at, store->host_record.deadline));
        host_record_retry(store);
    }
    return store->host_record.is_outdated ? -EIO : 0;
}
