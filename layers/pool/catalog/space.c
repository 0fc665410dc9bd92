/* space.c: which member new data goes to, what is reserved, and the figures of `status`. */
#include "catalog.h"

#define MAP_SHARE 64 /* a reservation includes one map block for this many data blocks */

void space_find_members(struct pool *pool)
{
    pool->slot_count = 0;
    pool->members = pool->capacity = 0;
    for (uint32_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        struct viola_member_info member;

        if (!viola_member_info(pool->node, slot, &member))
            continue;
        pool->members |= UINT64_C(1) << slot;
        if (member.is_leaving)
            continue;
        pool->slots[pool->slot_count++] = slot;
        pool->capacity += member.size;
    }
    space_show(pool);
}

uint32_t space_stripe(const struct pool *pool, uint64_t family, uint64_t block, uint64_t *count)
{
    uint64_t chunk = pool->chunk / BLOCK_BYTES;

    *count = pool->slot_count > 1 ? chunk - block % chunk : UINT64_MAX;
    return pool->slots[pool->slot_count > 1 ? (family + block / chunk) % pool->slot_count : 0];
}

int64_t space_available(const struct pool *pool)
{
    uint64_t room = 0;

    for (uint32_t i = 0; i < pool->slot_count; i++)
        room += viola_room(pool->node, pool->slots[i]);
    return (int64_t)(room / BLOCK_BYTES) - pool->owed;
}

int64_t space_allowance(const struct pool *pool, const struct version *volume)
{
    return pool->owed && !(volume->saved.flags & IS_RESERVED) ? space_available(pool) : INT64_MAX;
}

static uint64_t bytes_of(int64_t blocks)
{
    return blocks > 0 ? (uint64_t)blocks * BLOCK_BYTES : 0;
}

/* Every block that the volume does not hold alone needs a new place when it is written. */
int64_t space_owed_to(const struct listing *listing)
{
    int64_t blocks = (int64_t)(listing->size / BLOCK_BYTES) - listing->exclusive;
    bool is_owed = listing->state == LIVE && (listing->flags & IS_RESERVED) && blocks > 0;

    return is_owed ? blocks + (int64_t)viola_divide_up(blocks, MAP_SHARE) : 0;
}

uint64_t space_data_on(const struct pool *pool, uint32_t slot)
{
    return viola_used(pool->node, slot) - viola_used_by_store(pool->node, slot);
}

void space_count(struct pool *pool, const struct version *version, int sign)
{
    const struct listing *saved = &version->saved;

    pool->exclusive += sign * saved->exclusive;
    pool->owed += sign * space_owed_to(saved);
    if (saved->state == LIVE)
        *(is_volume(version) ? &pool->volumes : &pool->snapshots) += (uint64_t)sign;
    if (!version->node || sign < 0)
        return;

    struct volume *volume = viola_state(version->node);
    volume->used = bytes_of(saved->used);
    volume->shared = volume->used - viola_min(bytes_of(saved->exclusive), volume->used);
    volume->free = saved->size - viola_min(volume->used, saved->size);
    volume->reserved = bytes_of(space_owed_to(saved));
    volume->created = saved->created / VIOLA_SECOND;
}

void space_show(struct pool *pool)
{
    pool->used = pool->metadata_used = 0;
    viola_for_each_bit (slot, pool->members) {
        pool->used += space_data_on(pool, (uint32_t)slot);
        pool->metadata_used += viola_used_by_store(pool->node, (uint32_t)slot);
    }
    pool->shared = pool->used - viola_min(bytes_of(pool->exclusive), pool->used);
    pool->reserved = bytes_of(pool->owed);
    pool->free = bytes_of(space_available(pool));
    viola_hold_back(pool->node, bytes_of(pool->owed - pool->owed / (MAP_SHARE + 1)));

    uint64_t taken = pool->used + pool->metadata_used + pool->reserved;
    viola_set_fullness(pool->node, taken, taken + pool->free);
}
