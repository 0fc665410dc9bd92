/* space.c: which member new data goes to, what is reserved, and the figures of `status`. */
#include "catalog.h"

#define MAP_SHARE 64 /* a reservation includes one map block for this many data blocks */

void space_find_members(struct pool *pool)
{
    pool->slot_count = 0;
    pool->members = 0;
    for (uint32_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        struct viola_member_info member;

        if (!viola_member_info(pool->node, slot, &member))
            continue;
        pool->members |= UINT64_C(1) << slot;
        if (!member.is_leaving)
            pool->slots[pool->slot_count++] = slot;
    }
    space_show(pool);
}

uint32_t space_stripe(const struct pool *pool, uint64_t family, uint64_t block, uint64_t *count)
{
    uint64_t chunk = pool->chunk / BLOCK_BYTES;

    *count = pool->slot_count > 1 ? chunk - block % chunk : UINT64_MAX;
    return pool->slots[pool->slot_count > 1 ? (family + block / chunk) % pool->slot_count : 0];
}

/* A child that compresses may need more space when reserved blocks are overwritten. That is at most
 * their full size, and at most what compression has saved in the whole pool. */
static int64_t room_to_grow(const struct pool *pool, int64_t reserved_blocks)
{
    uint64_t saved = 0;

    if (reserved_blocks <= 0)
        return 0;
    viola_for_each_bit (slot, pool->members) {
        struct viola_space space;

        viola_member_space(pool->node, (uint32_t)slot, &space);
        saved += space.saved;
    }
    return (int64_t)viola_min(saved / BLOCK_BYTES, (uint64_t)reserved_blocks);
}

static int64_t owed_in_all(const struct pool *pool)
{
    return pool->owed + room_to_grow(pool, pool->reserved_exclusive);
}

static int64_t reserved_exclusive(const struct listing *listing)
{
    return listing->state == LIVE && (listing->flags & IS_RESERVED) ? listing->exclusive : 0;
}

int64_t space_needed_for(const struct pool *pool, const struct listing *from,
                         const struct listing *to)
{
    int64_t before = pool->reserved_exclusive;
    int64_t after = before - reserved_exclusive(from) + reserved_exclusive(to);

    return space_owed_to(to) - space_owed_to(from) + room_to_grow(pool, after) -
           room_to_grow(pool, before);
}

int64_t space_available(const struct pool *pool)
{
    uint64_t room = 0;

    for (uint32_t i = 0; i < pool->slot_count; i++)
        room += viola_room(pool->node, pool->slots[i]);
    return (int64_t)(room / BLOCK_BYTES) - owed_in_all(pool);
}

int64_t space_allowance(const struct pool *pool, const struct version *volume)
{
    return !(volume->saved.flags & IS_RESERVED) && owed_in_all(pool) ? space_available(pool)
                                                                     : INT64_MAX;
}

bool space_allows_overwrites(struct pool *pool, const struct version *volume)
{
    if (!pool->is_thin || (volume->saved.flags & IS_RESERVED) || viola_may_overwrite(pool->node))
        return true;
    /* What is held back may have fallen since it was last worked out. */
    space_show(pool);
    return viola_may_overwrite(pool->node);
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
    pool->reserved_exclusive += sign * reserved_exclusive(saved);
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
    int64_t owed = owed_in_all(pool);
    uint64_t taken = bytes_of(owed);

    pool->capacity = pool->used = pool->metadata_used = 0;
    pool->is_thin = false;
    viola_for_each_bit (slot, pool->members) {
        struct viola_member_info member;
        struct viola_space space;
        bool is_thin = viola_member_space(pool->node, (uint32_t)slot, &space);
        uint64_t used = viola_used(pool->node, (uint32_t)slot);

        if (viola_member_info(pool->node, slot, &member) && !member.is_leaving)
            pool->capacity += is_thin ? viola_min(member.size, space.capacity) : member.size;
        pool->used += space_data_on(pool, (uint32_t)slot);
        pool->metadata_used += viola_used_by_store(pool->node, (uint32_t)slot);
        pool->is_thin |= is_thin;
        taken += used - viola_min(space.saved, used);
    }
    pool->shared = pool->used - viola_min(bytes_of(pool->exclusive), pool->used);
    pool->reserved = bytes_of(owed);
    if (pool->is_thin)
        viola_reserve_room(pool->node, pool->reserved);
    pool->free = bytes_of(space_available(pool));
    viola_hold_back(pool->node, bytes_of(owed - pool->owed / (MAP_SHARE + 1)));
    viola_set_fullness(pool->node, taken, taken + pool->free);
}
