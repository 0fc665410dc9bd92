/*
 * snapshots.c: taking, cloning and rolling back to a snapshot. None of these touches the map.
 *
 * A snapshot takes over its volume's id, and so its records, and the volume goes on as its child.
 * New snapshots are first committed as deleted. One more transaction makes them all live at once.
 */
#include <stdio.h>
#include <stdlib.h>

#include "../jobs/jobs.h"
#include "volumes.h"

static int stage(struct pool *pool, const struct snapshot_request *request, uint32_t flags,
                 struct version **staged)
{
    struct version *volume = request->volume, *parent = volume->parent;
    struct listing listing = volume->saved, frozen;
    struct viola_transaction transaction;

    listing.exclusive = 0;
    frozen = listing;
    frozen.state = DYING;
    frozen.flags = IS_SNAPSHOT | flags | (listing.flags & HAS_TAIL);
    snprintf(frozen.name, sizeof(frozen.name), "%s", request->name);

    struct version *snapshot = version_new(pool, &frozen);
    if (!snapshot)
        return -ENOMEM;
    listing.id++;
    listing.parent = snapshot->serial;
    viola_begin(pool->node, &transaction);
    version_put(&transaction, snapshot, &snapshot->saved);
    version_put(&transaction, volume, &listing);

    int err = viola_commit(&transaction, 0);
    if (err) {
        free(snapshot);
        return err;
    }
    family_detach(volume);
    version_add(pool, snapshot, parent);
    version_change(pool, volume, &listing);
    family_attach(volume, snapshot);
    snapshot->pins++;
    *staged = snapshot;
    return 0;
}

static int make_live(struct pool *pool, struct version *const *staged, size_t count)
{
    const uint32_t state = LIVE;
    struct viola_transaction transaction;

    viola_begin(pool->node, &transaction);
    for (size_t i = 0; i < count; i++)
        viola_patch(&transaction, CATALOG, &staged[i]->serial, offsetof(struct listing, state),
                    &state, sizeof(state));

    int err = viola_commit(&transaction, 0);
    for (size_t i = 0; !err && i < count; i++) {
        struct listing listing = staged[i]->saved;

        listing.state = state;
        version_change(pool, staged[i], &listing);
    }
    return err;
}

static int check_reservations(struct pool *pool, const struct snapshot_request *requests,
                              size_t count)
{
    int64_t more = 0;

    for (size_t i = 0; i < count; i++) {
        struct listing listing = requests[i].volume->saved;
        size_t first = 0;

        while (requests[first].volume != requests[i].volume)
            first++;
        listing.exclusive = 0;
        more +=
            first == i ? space_owed_to(&listing) - space_owed_to(&requests[i].volume->saved) : 0;
    }
    return check_available(pool, more);
}

/* Only the holder of the catalog's lock locks several families, so any order is safe. */
static size_t lock_families(struct pool *pool, const struct snapshot_request *requests,
                            size_t count, struct viola_lock *locks)
{
    size_t held = 0;

    for (size_t i = 0; i < count; i++) {
        size_t first = 0;

        while (requests[first].volume->saved.family != requests[i].volume->saved.family)
            first++;
        if (first == i)
            lock_family(pool, &locks[held++], requests[i].volume);
    }
    return held;
}

int take_snapshots(struct pool *pool, const struct snapshot_request *requests, size_t count,
                   uint32_t flags)
{
    struct viola_lock locks[MOST_AT_ONCE];
    struct version *staged[MOST_AT_ONCE];
    size_t held = lock_families(pool, requests, count, locks), done = 0;
    int err = check_count(pool, count);

    for (size_t i = 0; !err && i < count; i++)
        err = requests[i].volume->node ? viola_check_volume_is_whole(requests[i].volume->node) : 0;
    if (!err)
        err = check_reservations(pool, requests, count);
    while (!err && done < count && !(err = stage(pool, &requests[done], flags, &staged[done])))
        done++;
    if (!err)
        err = make_live(pool, staged, count);
    while (held)
        viola_unlock(pool->node, &locks[--held]);
    for (size_t i = 0; i < done; i++)
        staged[i]->pins--;
    if (err)
        reclaim_start(pool);
    return err ? err : publish_new(pool, staged, count);
}

/* Starts a volume as a child of the snapshot, in place of `old` if there is one. */
static int branch_off(struct pool *pool, struct version *snapshot, const char *name,
                      struct version *old)
{
    struct listing parent = snapshot->saved, listing;
    struct viola_transaction transaction;

    parent.exclusive = 0;
    listing = parent;
    listing.parent = snapshot->serial;
    listing.id = family_new_branch(pool, snapshot);
    listing.flags = (parent.flags & HAS_TAIL) | (old ? old->saved.flags & IS_RESERVED : 0);
    snprintf(listing.name, sizeof(listing.name), "%s", name);
    viola_begin(pool->node, &transaction);
    return commit_volume(pool, &transaction, snapshot, &parent, &listing, old);
}

int clone_snapshot(struct pool *pool, struct version *snapshot, struct version *volume,
                   const char *name)
{
    struct viola_lock lock;
    int err = check_count(pool, !volume);

    if (!err && volume)
        err = version_withdraw(pool, volume, VIOLA_IF_UNUSED);
    if (err)
        return err;
    lock_family(pool, &lock, snapshot);
    err = branch_off(pool, snapshot, name, volume);
    viola_unlock(pool->node, &lock);
    reclaim_start(pool);

    struct version *named = catalog_find(pool, name);
    if (!volume)
        return err ? err : publish_new(pool, &named, 1);

    int publishing_err = version_publish(pool, named);
    return err ? err : publishing_err;
}
