/*
 * claim.c: becoming the image's only writer, and finding out whether that still holds.
 *
 * Invariants:
 *  - A client that loses the lock is blocklisted first. This client's requests carry the new OSD
 *    map, so an OSD that has seen one refuses the old client's writes.
 *  - The epoch in the image's metadata is checked and raised under the lock, so it never falls.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "session.h"

#define EPOCH_KEY "viola.epoch"
#define MOST_WATCHERS 64
#define TEN_YEARS "315360000.0" /* a suspended owner can wake after Ceph's default hour */

/* The clients that have the image open for writing, and have shown life in the last 30 s. */
struct others {
    struct address addresses[MOST_WATCHERS];
    size_t count;
};

static void set_address(struct address *address, const char *text)
{
    snprintf(address->text, sizeof(address->text), "%s", text);
}

static bool is_same(const struct address *a, const struct address *b)
{
    return strcmp(a->text, b->text) == 0;
}

/* Lists the other clients, and also finds this client's own address. */
static int list_others(struct session *session, struct others *others, struct outcome *outcome)
{
    rbd_image_watcher_t watchers[MOST_WATCHERS];
    size_t count = MOST_WATCHERS;
    int err = rbd_watchers_list(session->image, watchers, &count);

    if (err < 0)
        return explain_errno(outcome, err, "list the image's clients");
    for (size_t i = 0; i < count; i++) {
        bool is_own = (uint64_t)watchers[i].id == rados_get_instance_id(session->cluster);

        set_address(is_own ? &session->address : &others->addresses[others->count++],
                    watchers[i].addr);
    }
    rbd_watchers_list_cleanup(watchers, count);
    outcome->address = session->address;
    return *session->address.text ? 0 : explain_errno(outcome, -ENOTCONN, "watch the image");
}

/* Leaves the address empty if nobody holds the lock. */
static int find_holder(struct session *session, struct address *holder, struct outcome *outcome)
{
    rbd_lock_mode_t mode;
    char *owners[1];
    size_t count = 1;
    int err = session->has_lock_feature ? rbd_lock_get_owners(session->image, &mode, owners, &count)
                                        : -ENOENT;

    if (err == -EBUSY)
        return explain(outcome, err, "another program has locked it; see 'rbd lock list %s'",
                       session->options.image);
    if (err)
        return err == -ENOENT ? 0 : explain_errno(outcome, err, "read the image's lock");
    set_address(holder, count ? owners[0] : "");
    rbd_lock_get_owners_cleanup(owners, count);
    return 0;
}

/* Sets `epoch` to the image's epoch, or zero. Fails if that is newer than this host's epoch. */
static int check_epoch(struct session *session, uint64_t *epoch, struct outcome *outcome)
{
    const struct viola_tenure *tenure = &session->options.tenure;
    char value[64] = "", *end;
    int err = rbd_metadata_get(session->image, EPOCH_KEY, value, &(size_t){sizeof(value)});

    *epoch = 0;
    if (err < 0 && err != -ERANGE)
        return err == -ENOENT ? 0 : explain_errno(outcome, err, "read the image's epoch");

    uint64_t cluster = strtoull(value, &end, 16);
    *epoch = strtoull(end, &end, 10);
    if (cluster != tenure->cluster || !*epoch || *end)
        return explain(outcome, TAKEN,
                       "it belongs to another cluster; if that is gone for good, run 'rbd "
                       "image-meta remove %s " EPOCH_KEY "'",
                       session->options.image);
    if (*epoch > tenure->epoch)
        return explain(outcome, TAKEN,
                       "it has had an owner with epoch %" PRIu64 ", and this host has %" PRIu64
                       "; if etcd was restored, run 'rbd image-meta remove %s " EPOCH_KEY "'",
                       *epoch, tenure->epoch, session->options.image);
    return 0;
}

/* rados_blocklist_add() sends a duration as text, which the monitors of Ceph 16 reject. */
static int blocklist(struct session *session, const struct address *client)
{
    char command[256];

    snprintf(command, sizeof(command),
             "{\"prefix\": \"osd blocklist\", \"blocklistop\": \"add\", \"addr\": \"%s\"%s}",
             client->text, session->options.is_clustered ? ", \"expire\": " TEN_YEARS : "");
    int err = rados_mon_command(session->cluster, &(const char *){command}, 1, "", 0, NULL, NULL,
                                NULL, NULL);
    return err ? err : rados_wait_for_latest_osdmap(session->cluster);
}

static int evict(struct session *session, struct address client, bool holds_lock,
                 struct outcome *outcome)
{
    if (session->is_abandoned)
        return -ECANCELED;

    /* Breaking the lock asks for an hour on the blocklist, but a client's first entry stands. */
    int err = explain_errno(outcome, blocklist(session, &client), "blocklist a client");
    if (err || !holds_lock)
        return err;
    err = rbd_lock_break(session->image, RBD_LOCK_MODE_EXCLUSIVE, client.text);
    return err == -ENOENT ? 0 : explain_errno(outcome, err, "break the image's lock");
}

static int refuse_shared(struct outcome *outcome, const char *client)
{
    return explain(outcome, -EBUSY,
                   "it is in use by %s; if that has died, Ceph notices within 30 s", client);
}

int claim_prepare(struct session *session, struct outcome *outcome)
{
    const struct options *options = &session->options;
    struct others others = {0};
    struct address holder = {""};
    uint64_t features = 0, epoch = 0;
    int err = explain_errno(outcome, rbd_get_features(session->image, &features), "read features");

    session->has_lock_feature = features & RBD_FEATURE_EXCLUSIVE_LOCK;
    if (!err && !session->has_lock_feature &&
        !(options->is_clustered && options->tenure.has_fence_command))
        return explain(outcome, -ENOTSUP,
                       "it cannot keep other writers out; run 'rbd feature enable %s "
                       "exclusive-lock', or %s",
                       options->image,
                       options->is_clustered ? "give it a fence-command" : "set 'read-only = yes'");
    /* Find the holder first, so that a client that arrives meanwhile is not taken for dead or
     * fenced. */
    if (!err)
        err = find_holder(session, &holder, outcome);
    if (!err)
        err = list_others(session, &others, outcome);
    if (!err && options->is_clustered)
        err = check_epoch(session, &epoch, outcome);

    /* Until the image has an epoch, a live client is not one of the cluster's, and is not
     * evicted. */
    for (const struct address *other = others.addresses;
         !err && other < others.addresses + others.count; other++) {
        if (is_same(other, &options->predecessor))
            continue;
        if (!epoch && (!session->has_lock_feature || is_same(other, &holder)))
            err = refuse_shared(outcome, other->text);
        else if (!session->has_lock_feature)
            err = evict(session, *other, false, outcome);
    }
    if (!err && *options->predecessor.text && !is_same(&holder, &options->predecessor))
        err = evict(session, options->predecessor, false, outcome);
    if (!err && *holder.text)
        err = evict(session, holder, true, outcome);
    return err;
}

int claim_name_holder(struct session *session, struct outcome *outcome)
{
    struct address holder = {""};

    session->has_lock_feature = true;
    find_holder(session, &holder, outcome);
    return explain(outcome, -EBUSY, "it is in use by %s%sanother process on this host", holder.text,
                   *holder.text ? ", " : "");
}

static int raise_epoch(struct session *session, struct outcome *outcome)
{
    const struct viola_tenure *tenure = &session->options.tenure;
    char value[64];
    uint64_t epoch;
    int err = check_epoch(session, &epoch, outcome);

    if (err || epoch == tenure->epoch)
        return err;
    snprintf(value, sizeof(value), "%016" PRIx64 " %" PRIu64, tenure->cluster, tenure->epoch);
    return explain_errno(outcome, rbd_metadata_set(session->image, EPOCH_KEY, value),
                         "record the epoch");
}

/* librbd never hands over a lock that was acquired explicitly, and never takes it again by
 * itself. */
int claim_take(struct session *session, struct outcome *outcome)
{
    int err =
        session->has_lock_feature ? rbd_lock_acquire(session->image, RBD_LOCK_MODE_EXCLUSIVE) : 0;

    if (err == -EROFS || err == -EBUSY)
        return refuse_shared(outcome, "another client, or is the copy of a mirrored image");
    if (!err)
        err = rados_wait_for_latest_osdmap(session->cluster);
    if (err)
        return explain_errno(outcome, err, "lock the image");
    return session->options.is_clustered ? raise_epoch(session, outcome) : 0;
}

/* The lock and the epoch are read from the header object, which any later owner has written. */
int claim_verify(struct session *session, struct outcome *outcome)
{
    struct address holder = {""};
    uint64_t epoch;
    int err = find_holder(session, &holder, outcome);

    if ((!err || err == -EBUSY) && session->has_lock_feature &&
        !is_same(&holder, &session->address))
        return explain(outcome, TAKEN, "this client has lost its lock");
    if (!err && session->options.is_clustered)
        err = check_epoch(session, &epoch, outcome);
    return err ? err
               : explain_errno(outcome, rbd_get_size(session->image, &outcome->size),
                               "measure the image");
}
