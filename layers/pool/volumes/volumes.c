/* volumes.c: creating, deleting, resizing and reserving. Each takes effect in one transaction. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "../io/io.h"
#include "../jobs/jobs.h"
#include "volumes.h"

int check_count(struct pool *pool, size_t more)
{
    if (pool->named.count + more > VIOLA_MAX_VOLUMES)
        return viola_fail(pool->node, EMLINK, "it can have at most %d volumes and snapshots",
                          VIOLA_MAX_VOLUMES);
    if (pool->all.count + more >= MOST_VERSIONS)
        return viola_fail(pool->node, EBUSY, "too much that was deleted is still being reclaimed");
    return 0;
}

int check_available(struct pool *pool, int64_t blocks)
{
    const uint64_t per_mib = VIOLA_MIB / BLOCK_BYTES;

    if (blocks <= 0 || blocks <= space_available(pool))
        return 0;
    return viola_fail(pool->node, ENOSPC,
                      "no space to reserve %" PRIu64 " MiB: %" PRIu64 " MiB are free",
                      viola_divide_up((uint64_t)blocks, per_mib), pool->free / VIOLA_MIB);
}

static uint64_t unused_family(const struct pool *pool)
{
    uint8_t taken[MOST_VERSIONS / 8 + 1] = {0};
    uint64_t family = 1;

    for (size_t i = 0; i < pool->all.count; i++) {
        uint64_t other = pool->all.items[i]->saved.family;

        taken[other / 8] |= (uint8_t)(1 << other % 8);
    }
    while (taken[family / 8] >> family % 8 & 1)
        family++;
    return family;
}

int commit_volume(struct pool *pool, struct viola_transaction *transaction,
                  struct version *snapshot, const struct listing *frozen,
                  const struct listing *listing, struct version *old)
{
    struct listing retired = old ? old->saved : (struct listing){0}, emptied = retired;

    /* The old volume's exclusive blocks are about to be freed, so they count as reserved too. */
    emptied.exclusive = 0;
    int err = check_available(pool, space_owed_to(listing) - space_owed_to(&emptied));
    struct version *version = err ? NULL : version_new(pool, listing);
    if (!version)
        return err ? err : -ENOMEM;
    retired.state = DYING;
    if (snapshot)
        version_put(transaction, snapshot, frozen);
    version_put(transaction, version, &version->saved);
    if (old)
        version_put(transaction, old, &retired);
    err = viola_commit(transaction, 0);
    if (err) {
        free(version);
        return err;
    }
    if (old)
        version_change(pool, old, &retired);
    if (snapshot)
        version_change(pool, snapshot, frozen);
    version_add(pool, version, snapshot);
    return 0;
}

int create_volume(struct pool *pool, const char *name, uint64_t size, bool is_reserved)
{
    struct listing listing = {.id = UINT64_C(1) << 32,
                              .family = unused_family(pool),
                              .size = viola_round_up(size, BLOCK_BYTES),
                              .state = LIVE,
                              .flags = is_reserved ? IS_RESERVED : 0};
    struct viola_transaction transaction;
    int err = check_count(pool, 1);

    snprintf(listing.name, sizeof(listing.name), "%s", name);
    viola_begin(pool->node, &transaction);
    if (err || (err = commit_volume(pool, &transaction, NULL, NULL, &listing, NULL)))
        return err;

    struct version *version = catalog_find(pool, listing.name);
    return publish_new(pool, &version, 1);
}

int publish_new(struct pool *pool, struct version *const *versions, size_t count)
{
    int err = 0;

    for (size_t i = 0; !err && i < count; i++)
        err = version_publish(pool, versions[i]);
    for (size_t i = 0; err && i < count; i++)
        delete_version(pool, versions[i], VIOLA_BY_FORCE);
    return err;
}

int delete_version(struct pool *pool, struct version *version, enum viola_withdrawal when)
{
    struct viola_lock lock;
    int err = version_withdraw(pool, version, when);

    if (err)
        return err;
    lock_family(pool, &lock, version);
    struct listing listing = version->saved;
    listing.state = DYING;
    err = version_save(pool, version, &listing);
    viola_unlock(pool->node, &lock);
    if (err)
        version_publish(pool, version);
    reclaim_start(pool);
    return err;
}

static int set_size_and_flags(struct pool *pool, struct version *volume, uint64_t size,
                              uint32_t flags)
{
    struct viola_lock lock;

    lock_family(pool, &lock, volume);
    struct listing listing = volume->saved;
    /* A new identity tells a client that reconnects that this is not the volume it knew. */
    listing.identity = size < listing.size ? viola_random() : listing.identity;
    listing.size = size;
    listing.flags = flags;

    int err = check_available(pool, space_needed_for(pool, &volume->saved, &listing));
    if (!err)
        err = version_save(pool, volume, &listing);
    viola_unlock(pool->node, &lock);
    return err;
}

static int shrink(struct pool *pool, struct version *volume, uint64_t size)
{
    int err = version_withdraw(pool, volume, VIOLA_BY_FORCE);

    if (err)
        return err;
    err = set_size_and_flags(pool, volume, size, volume->saved.flags | HAS_TAIL);

    int publishing_err = version_publish(pool, volume);
    if (!err && clear_tail(pool, volume) < 0)
        reclaim_start(pool);
    return err ? err : publishing_err;
}

int resize_volume(struct pool *pool, struct version *volume, uint64_t size)
{
    if (size <= volume->saved.size)
        return size < volume->saved.size ? shrink(pool, volume, size) : 0;

    int err = clear_tail(pool, volume);
    return err ? err : set_size_and_flags(pool, volume, size, volume->saved.flags);
}

int reserve_volume(struct pool *pool, struct version *volume, bool is_reserved)
{
    uint32_t flags = volume->saved.flags & ~(uint32_t)IS_RESERVED;

    return set_size_and_flags(pool, volume, volume->saved.size,
                              flags | (is_reserved ? IS_RESERVED : 0));
}
