/* volumes.c: creating, deleting, resizing and reserving. Each takes effect in one transaction. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../pool.h"

int check_count(struct pool *pool, size_t more)
{
    if (pool->named.count + more > VIOLA_MAX_VOLUMES)
        return viola_fail(pool->node, EMLINK, "it can have at most %d volumes and snapshots",
                          VIOLA_MAX_VOLUMES);
    if (pool->all.count + more >= MOST_VERSIONS)
        return viola_fail(pool->node, EBUSY, "too much that was deleted is still being reclaimed");
    return 0;
}

int check_spare(struct pool *pool, int64_t blocks)
{
    const uint64_t per_mib = VIOLA_MIB / BLOCK_BYTES;

    if (blocks <= 0 || blocks <= space_spare(pool))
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

int create_volume(struct pool *pool, const char *name, uint64_t size, bool is_reserved)
{
    struct listing listing = {.id = UINT64_C(1) << 32,
                              .family = unused_family(pool),
                              .size = viola_round_up(size, BLOCK_BYTES),
                              .state = LIVE,
                              .flags = is_reserved ? IS_RESERVED : 0};
    struct viola_transaction transaction;
    int err = check_count(pool, 1);

    if (!err)
        err = check_spare(pool, space_owed_to(&listing));
    if (err)
        return err;
    snprintf(listing.name, sizeof(listing.name), "%s", name);

    struct version *version = version_new(pool, &listing);
    if (!version)
        return -ENOMEM;
    viola_begin(pool->node, &transaction);
    version_put(&transaction, version, &version->saved);
    err = viola_commit(&transaction, 0);
    if (err) {
        free(version);
        return err;
    }
    version_add(pool, version, NULL);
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

static int change_terms(struct pool *pool, struct version *volume, uint64_t size, uint32_t flags)
{
    struct viola_lock lock;

    lock_family(pool, &lock, volume);
    struct listing listing = volume->saved;
    /* So that a client that reconnects does not take it for the one that it knew. */
    listing.identity = size < listing.size ? viola_random() : listing.identity;
    listing.size = size;
    listing.flags = flags;

    int err = check_spare(pool, space_owed_to(&listing) - space_owed_to(&volume->saved));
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
    err = change_terms(pool, volume, size, volume->saved.flags | HAS_TAIL);

    int publishing_err = version_publish(pool, volume);
    if (!err && clear_tail(pool, volume) < 0)
        reclaim_start(pool);
    return err ? err : publishing_err;
}

int resize_volume(struct pool *pool, struct version *volume, uint64_t size)
{
    if (size <= volume->saved.size)
        return size < volume->saved.size ? shrink(pool, volume, size) : 0;

    int err = volume->node ? viola_may_grow_volume(volume->node) : 0;
    if (!err)
        err = clear_tail(pool, volume);
    if (!err)
        err = change_terms(pool, volume, size, volume->saved.flags);
    if (err || !volume->node)
        return err;
    /* A layer above records its new size at once. */
    err = viola_sync(pool->node);
    viola_grow_volume(volume->node, size);
    return err;
}

int reserve_volume(struct pool *pool, struct version *volume, bool is_reserved)
{
    uint32_t flags = volume->saved.flags & ~(uint32_t)IS_RESERVED;

    return change_terms(pool, volume, volume->saved.size, flags | (is_reserved ? IS_RESERVED : 0));
}
