/*
 * restore.c: noticing that etcd has been restored from a backup.
 *
 * A restored note about a node may count a mirror leg as current that was dropped later. So those
 * notes are deleted, and a node that lacks a member then waits for `accept`. Each change to such a
 * note also rewrites a key called the marker, which reveals a restore in two ways:
 *  - The marker holds etcd's raft index, which `etcdctl snapshot restore` starts again from zero.
 *  - Every host keeps the marker's newest revision in state-dir. That also reveals a restore from a
 *    copy of etcd's files.
 */
#include <inttypes.h>

#include "base/text.h"
#include "cluster/internal.h"
#include "linux/state.h"

#define RETRY_PAUSE VIOLA_SECOND

static struct {
    struct mutex mutex;
    bool is_loaded;
    uint64_t revision;   /* of the marker, as state-dir has it */
    uint64_t raft_index; /* at the last check */
} seen;

static struct key marker_key(void)
{
    return etcd_key(STATE "marker");
}

static struct key record_name(void)
{
    return etcd_key("revision+%016" PRIx64,
                    hash_text(hash_text(0, cluster.settings.name), cluster.settings.host));
}

static void load_revision(void)
{
    AUTO_FREE char *text = note_load(record_name().text);

    seen.revision = text ? strtoull(text, NULL, 10) : 0;
    seen.is_loaded = true;
}

/* If this fails, the raft index and the other hosts can still reveal a restore. */
static void save_revision(uint64_t revision)
{
    struct error error;

    if (revision != seen.revision &&
        note_save(record_name().text, etcd_key("%" PRIu64, revision).text, &error) < 0)
        log_warning("%s", error.text);
    seen.revision = revision;
}

bool note_is_about_node(const char *name)
{
    return !strchr(name, '+');
}

void restore_mark(struct transaction *transaction)
{
    txn_put(transaction, marker_key(), json_pack("{s:o}", "index", json_bits(seen.raft_index)), 0);
}

void restore_remember(uint64_t revision)
{
    LOCK_TO_END_OF_BLOCK(&seen.mutex);
    save_revision(max_u64(revision, seen.revision));
}

static int delete_node_notes(struct error *error)
{
    json_auto_t *items = NULL;
    int err = etcd_list(NOTES, &items, &(uint64_t){0}, error);

    json_for_each_member (key, item, items) {
        if (err || !note_is_about_node(text_after(key, NOTES)))
            continue;

        struct transaction transaction = lease_transaction();
        txn_delete(&transaction, etcd_key("%s", key));
        err = txn_run(&transaction, NULL, error);
    }
    return err;
}

int restore_check(struct error *error)
{
    json_auto_t *marker = NULL;

    LOCK_TO_END_OF_BLOCK(&seen.mutex);
    if (!seen.is_loaded)
        load_revision();
    /* The read comes first, since it makes the etcd member catch up with its leader. */
    int err = etcd_get(marker_key(), &marker, error);
    uint64_t revision = json_member_bits(marker, "modified");
    uint64_t raft_index = json_member_bits(json_object_get(marker, "value"), "index");

    if (err || (err = etcd_raft_index(&seen.raft_index, error)))
        return err;

    bool is_restored = revision < seen.revision || seen.raft_index < raft_index;
    if (is_restored) {
        log_warning("etcd has been restored or rebuilt; until a node has opened with all of its "
                    "members, one that lacks some waits for the verb 'accept'");
        err = delete_node_notes(error);
    }
    if (!err && (is_restored || !revision)) {
        struct transaction transaction = lease_transaction();

        restore_mark(&transaction);
        err = txn_run(&transaction, &revision, error);
    }
    if (!err)
        save_revision(revision);
    return err;
}

void restore_watch(void *unused)
{
    /* A new list means that the watch broke, as it does when etcd is replaced. */
    for (uint64_t checked_list = 0; !cluster.has_left;) {
        uint64_t list = cluster.state_lists;
        bool has_changed = list != checked_list ||
                           json_member_bits(state_item(marker_key()), "modified") > seen.revision;

        if (!cluster.joined || !has_changed)
            wait_on(&cluster.changed);
        else if (restore_check(&(struct error){""}) == 0 && list != checked_list)
            checked_list = list;
        else if (!cluster.has_left)
            wait_until(&cluster.changed, viola_now() + RETRY_PAUSE);
    }
}
