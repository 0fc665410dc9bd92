/*
 * map.c: finding the record that a version shows, and which versions share its blocks.
 *
 * The records of a row lie together, newest first. So one seek finds the nearest ancestor's record,
 * however many snapshots there are. A further seek is needed only to get past another branch.
 */

#include "map.h"

bool map_follow_move(const struct pool *pool, uint64_t key, uint64_t *entries)
{
    bool has_moved = false;

    for (size_t i = 0; key == pool->moving_key && i < ROW_BLOCKS; i++) {
        if (!entries[i] || entry_address(entries[i]) != pool->move.from[i])
            continue;
        entries[i] = (entries[i] & PRIVATE) | pool->move.to[i];
        has_moved = true;
    }
    return has_moved;
}

int map_seek_in_row(struct pool *pool, uint64_t *key, uint64_t *entries)
{
    int err = viola_seek(pool->node, MAP, key, (const uint64_t[]){key[0], UINT64_MAX}, entries);

    /* The key stores ~id, and no version has id zero. Stepping past such a key would wrap
     * around. */
    return !err && key[1] == UINT64_MAX ? VIOLA_CORRUPT : err;
}

int map_load(struct pool *pool, const struct version *version, uint64_t row, struct record *record)
{
    while (version) {
        uint64_t wanted = row_key(version, row), key[] = {wanted, ~version->saved.id};
        int err = map_seek_in_row(pool, key, record->entries);

        if (err && err != -ENOENT)
            return err;
        if (err)
            break;
        record->id = ~key[1];
        while (version && version->saved.id >> 32 > record->id >> 32)
            version = version->fork;
        if (version && version->saved.id >= record->id) {
            map_follow_move(pool, wanted, record->entries);
            return 0;
        }
    }
    *record = (struct record){0};
    return 0;
}

int map_next_row(struct pool *pool, const struct version *version, uint64_t *row, uint64_t end)
{
    uint64_t key[] = {row_key(version, *row), 0}, entries[ROW_BLOCKS];
    const uint64_t last[] = {row_key(version, (end - 1) / ROW_BLOCKS), UINT64_MAX};
    int err = *row * ROW_BLOCKS < end ? viola_seek(pool->node, MAP, key, last, entries) : -ENOENT;

    *row = err ? FAMILY_ROWS : key[0] - row_key(version, 0);
    return err == -ENOENT ? 0 : err;
}

static bool has_only_holes(const uint64_t *entries)
{
    static const uint64_t holes[ROW_BLOCKS];

    return memcmp(entries, holes, sizeof(holes)) == 0;
}

int map_is_needless(struct pool *pool, const struct version *owner, uint64_t row,
                    const uint64_t *entries)
{
    struct record beneath;

    if (!has_only_holes(entries))
        return 0;

    int err = map_load(pool, owner->parent, row, &beneath);
    return err ? err : has_only_holes(beneath.entries);
}

static struct version *owner_for(struct version *volume, const struct record *record)
{
    return record->id == volume->saved.id ? volume : family_write_target(volume);
}

struct version *map_claim(struct version *volume, struct record *record)
{
    struct version *owner = owner_for(volume, record);

    for (size_t i = 0; record->id != owner->saved.id && i < ROW_BLOCKS; i++)
        record->entries[i] = entry_address(record->entries[i]);
    return owner;
}

struct search {
    struct pool *pool;
    uint64_t row;
    const struct record *record;
    uint32_t open; /* the blocks for which fewer than two sharers have been found */
    struct sharers *sharers;
};

static int visit_for_sharers(void *context, struct version *version)
{
    struct search *search = context;
    struct sharers *sharers = search->sharers;
    struct record other;
    uint32_t same = 0;

    if (!holds_row(version, search->row))
        return GO_ON;

    int err = map_load(search->pool, version, search->row, &other);
    if (err)
        return err;
    viola_for_each_bit (i, search->open) {
        if (entry_address(other.entries[i]) != entry_address(search->record->entries[i]))
            continue;
        same |= UINT32_C(1) << i;
        sharers->first[i] = version;
    }
    sharers->several |= sharers->any & same;
    sharers->any |= same;
    search->open &= ~sharers->several;
    return !search->open ? STOP : same & search->open ? GO_ON : TURN_BACK;
}

int map_sharers(struct pool *pool, struct version *version, uint64_t row,
                const struct record *record, uint32_t mask, struct sharers *sharers)
{
    struct search search = {pool, row, record, 0, sharers};
    bool is_last_to_show = !version->child && record->id == owner_for(version, record)->saved.id;

    sharers->any = sharers->several = 0;
    viola_for_each_bit (i, mask)
        if (record->entries[i] && !(is_last_to_show && (record->entries[i] & PRIVATE)))
            search.open |= UINT32_C(1) << i;
    return search.open ? family_walk(version, visit_for_sharers, &search) : 0;
}
