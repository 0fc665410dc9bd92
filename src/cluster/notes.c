/*
 * notes.c: the notes that a single host keeps in state-dir are kept in etcd in a cluster.
 *
 * Callers cannot go on without an answer, so these calls wait for etcd. If a disk fails while etcd
 * has no majority, the writes that the disk would miss therefore stall.
 */
#include "cluster/internal.h"

#define RETRY_PAUSE (100 * VIOLA_MILLISECOND)

static struct key note_key(const char *name)
{
    return etcd_key(NOTES "%s", name);
}

/* Pauses after a failure. Returns false once this host has left the cluster, and owns nothing. */
static bool may_try_again(uint64_t joined)
{
    if (cluster.joined == joined && cluster.is_stopping)
        lease_lose(STOPPING_WITHOUT_ETCD);
    if (cluster.joined == joined)
        viola_sleep(RETRY_PAUSE);
    return cluster.joined == joined;
}

int notes_confirm(void)
{
    uint64_t joined = cluster.joined;
    struct error error;

    while (joined) {
        struct transaction transaction = lease_transaction();
        int err = txn_run(&transaction, NULL, &error);

        if (!err)
            return 0;
        if (err == ETCD_CONFLICT && cluster.joined == joined)
            lease_lose("its lease has expired");
        if (!may_try_again(joined))
            break;
    }
    return -EIO;
}

static int fetch_once(const char *name, json_t **item, struct error *error)
{
    int err = note_is_about_node(name) ? restore_check(error) : 0;

    return err ? err : etcd_get(note_key(name), item, error);
}

static int fetch(const char *name, json_t **item, uint64_t joined, struct error *error)
{
    int err = -EIO;

    *item = NULL;
    while (joined && (err = fetch_once(name, item, error)) && may_try_again(joined))
        continue;
    return err;
}

json_t *notes_load(const char *name)
{
    json_auto_t *item = NULL;

    fetch(name, &item, cluster.joined, &(struct error){""});
    return json_incref(json_object_get(item, "value"));
}

/* The transaction names the revision that it replaces, so an attempt that lands late is void. */
int notes_save(const char *name, json_t *note, struct error *error)
{
    uint64_t joined = cluster.joined;
    json_t *item;

    while (fetch(name, &item, joined, error) == 0) {
        uint64_t revision = json_member_bits(item, "modified");

        json_decref(item);
        if (cluster.joined != joined)
            break;

        struct transaction transaction = lease_transaction();
        txn_expect_modified(&transaction, note_key(name), revision);
        if (note)
            txn_put(&transaction, note_key(name), json_incref(note), 0);
        else
            txn_delete(&transaction, note_key(name));
        if (note_is_about_node(name))
            restore_mark(&transaction);

        int err = txn_run(&transaction, &revision, error);
        if (!err && note_is_about_node(name))
            restore_remember(revision);
        if (!err)
            return 0;
        if (err == ETCD_CONFLICT ? notes_confirm() < 0 : !may_try_again(joined))
            break;
    }
    return FAIL(error, EIO, "this host has left the cluster");
}
