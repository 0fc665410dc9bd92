/*
 * claim.c: becoming the image's only writer, and finding out whether that still holds.
 *
 * Invariants:
 *  - A client that loses the lock is blocklisted first. This client's requests carry the map that
 *    says so, so no OSD takes a write of the other's after one of them.
 *  - The epoch in the image's metadata is checked and raised under the lock, so it never falls.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "session.h"

#define EPOCH_KEY "viola.epoch"
#define MOST_WATCHERS 64
#define TEN_YEARS "315360000.0" /* a frozen owner can thaw after Ceph's usual hour */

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

/* Finds this client's own address too. */
static int list_others(struct session *session, struct others *others, struct findings *findings)
{
    rbd_image_watcher_t watchers[MOST_WATCHERS];
    size_t count = MOST_WATCHERS;
    int err = rbd_watchers_list(session->image, watchers, &count);

    if (err < 0)
        return explain_errno(findings, err, "list the image's clients");
    for (size_t i = 0; i < count; i++) {
        bool is_own = (uint64_t)watchers[i].id == rados_get_instance_id(session->cluster);

        set_address(is_own ? &session->address : &others->addresses[others->count++],
                    watchers[i].addr);
    }
    rbd_watchers_list_cleanup(watchers, count);
    findings->address = session->address;
    return *session->address.text ? 0 : explain_errno(findings, -ENOTCONN, "watch the image");
}

/* Leaves the address empty if nobody holds the lock. */
static int find_holder(struct session *session, struct address *holder, struct findings *findings)
{
    rbd_lock_mode_t mode;
    char *owners[1];
    size_t count = 1;
    int err = session->has_lock_feature ? rbd_lock_get_owners(session->image, &mode, owners, &count)
                                        : -ENOENT;

    if (err == -EBUSY)
        return explain(findings, err, "another program has locked it; see 'rbd lock list %s'",
                       session->wishes.image);
    if (err)
        return err == -ENOENT ? 0 : explain_errno(findings, err, "read the image's lock");
    set_address(holder, count ? owners[0] : "");
    rbd_lock_get_owners_cleanup(owners, count);
    return 0;
}

/* Gives the image's epoch, or zero, unless that outranks this host's. */
static int check_epoch(struct session *session, uint64_t *epoch, struct findings *findings)
{
    const struct viola_tenure *tenure = &session->wishes.tenure;
    char value[64] = "", *end;
    int err = rbd_metadata_get(session->image, EPOCH_KEY, value, &(size_t){sizeof(value)});

    *epoch = 0;
    if (err < 0 && err != -ERANGE)
        return err == -ENOENT ? 0 : explain_errno(findings, err, "read the image's epoch");

    uint64_t cluster = strtoull(value, &end, 16);
    *epoch = strtoull(end, &end, 10);
    if (cluster != tenure->cluster || !*epoch || *end)
        return explain(findings, TAKEN,
                       "it belongs to another cluster; if that is gone for good, run 'rbd "
                       "image-meta remove %s " EPOCH_KEY "'",
                       session->wishes.image);
    if (*epoch > tenure->epoch)
        return explain(findings, TAKEN,
                       "it has had an owner with epoch %" PRIu64 ", and this host has %" PRIu64
                       "; if etcd was restored, run 'rbd image-meta remove %s " EPOCH_KEY "'",
                       *epoch, tenure->epoch, session->wishes.image);
    return 0;
}

/* rados_blocklist_add() sends a duration as text, which the monitors of Ceph 16 reject. */
static int blocklist(struct session *session, const struct address *client)
{
    char command[256];

    snprintf(command, sizeof(command),
             "{\"prefix\": \"osd blocklist\", \"blocklistop\": \"add\", \"addr\": \"%s\"%s}",
             client->text, session->wishes.is_clustered ? ", \"expire\": " TEN_YEARS : "");
    int err = rados_mon_command(session->cluster, &(const char *){command}, 1, "", 0, NULL, NULL,
                                NULL, NULL);
    return err ? err : rados_wait_for_latest_osdmap(session->cluster);
}

static int shut_out(struct session *session, struct address client, bool holds_lock,
                    struct findings *findings)
{
    if (session_is_abandoned(session))
        return -ECANCELED;

    /* Breaking the lock asks for an hour on the blocklist, but a client's first entry stands. */
    int err = explain_errno(findings, blocklist(session, &client), "blocklist a client");
    if (err || !holds_lock)
        return err;
    err = rbd_lock_break(session->image, RBD_LOCK_MODE_EXCLUSIVE, client.text);
    return err == -ENOENT ? 0 : explain_errno(findings, err, "break the image's lock");
}

static int refuse_shared(struct findings *findings, const char *client)
{
    return explain(findings, -EBUSY,
                   "it is in use by %s; if that has died, Ceph notices within 30 s", client);
}

int claim_make_way(struct session *session, struct findings *findings)
{
    const struct wishes *wishes = &session->wishes;
    struct others others = {0};
    struct address holder = {""};
    uint64_t features = 0, epoch = 0;
    int err = explain_errno(findings, rbd_get_features(session->image, &features), "read features");

    session->has_lock_feature = features & RBD_FEATURE_EXCLUSIVE_LOCK;
    if (!err && !session->has_lock_feature &&
        !(wishes->is_clustered && wishes->tenure.has_fence_command))
        return explain(findings, -ENOTSUP,
                       "it cannot keep other writers out; run 'rbd feature enable %s "
                       "exclusive-lock', or %s",
                       wishes->image,
                       wishes->is_clustered ? "give it a fence-command" : "set 'read-only = yes'");
    /* The holder first, so that one that arrives meanwhile is not taken for dead or outranked. */
    if (!err)
        err = find_holder(session, &holder, findings);
    if (!err)
        err = list_others(session, &others, findings);
    if (!err && wishes->is_clustered)
        err = check_epoch(session, &epoch, findings);

    /* Until the cluster has marked the image as its own, a live client is a stranger. */
    for (const struct address *other = others.addresses;
         !err && other < others.addresses + others.count; other++) {
        if (is_same(other, &wishes->predecessor))
            continue;
        if (!epoch && (!session->has_lock_feature || is_same(other, &holder)))
            err = refuse_shared(findings, other->text);
        else if (!session->has_lock_feature)
            err = shut_out(session, *other, false, findings);
    }
    if (!err && *wishes->predecessor.text && !is_same(&holder, &wishes->predecessor))
        err = shut_out(session, wishes->predecessor, false, findings);
    if (!err && *holder.text)
        err = shut_out(session, holder, true, findings);
    return err;
}

int claim_name_holder(struct session *session, struct findings *findings)
{
    struct address holder = {""};

    session->has_lock_feature = true;
    find_holder(session, &holder, findings);
    return explain(findings, -EBUSY, "it is in use by %s%sanother process on this host",
                   holder.text, *holder.text ? ", " : "");
}

static int raise_epoch(struct session *session, struct findings *findings)
{
    const struct viola_tenure *tenure = &session->wishes.tenure;
    char value[64];
    uint64_t epoch;
    int err = check_epoch(session, &epoch, findings);

    if (err || epoch == tenure->epoch)
        return err;
    snprintf(value, sizeof(value), "%016" PRIx64 " %" PRIu64, tenure->cluster, tenure->epoch);
    return explain_errno(findings, rbd_metadata_set(session->image, EPOCH_KEY, value),
                         "record the epoch");
}

/* librbd hands a lock that was taken so to nobody who asks, and never takes it again unasked. */
int claim_take(struct session *session, struct findings *findings)
{
    int err =
        session->has_lock_feature ? rbd_lock_acquire(session->image, RBD_LOCK_MODE_EXCLUSIVE) : 0;

    if (err == -EROFS || err == -EBUSY)
        return refuse_shared(findings, "another client, or is the copy of a mirrored image");
    if (!err)
        err = rados_wait_for_latest_osdmap(session->cluster);
    if (err)
        return explain_errno(findings, err, "lock the image");
    return session->wishes.is_clustered ? raise_epoch(session, findings) : 0;
}

/* Lock and epoch are read from the header object, which every later owner has written. */
int claim_verify(struct session *session, struct findings *findings)
{
    struct address holder = {""};
    uint64_t epoch;
    int err = find_holder(session, &holder, findings);

    if ((!err || err == -EBUSY) && session->has_lock_feature &&
        !is_same(&holder, &session->address))
        return explain(findings, TAKEN, "this client has lost its lock");
    if (!err && session->wishes.is_clustered)
        err = check_epoch(session, &epoch, findings);
    return err ? err : image_measure(session, findings);
}
