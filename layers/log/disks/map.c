/* map.c: the map from a logical disk's blocks to pointers, and how records change it. */

#include "disks.h"

static int check_row(const struct log *log, const struct pointer *row)
{
    for (size_t i = 0; i < ROW_BLOCKS; i++)
        if (row[i].address && !log_address_is_possible(log, row[i].address))
            return VIOLA_CORRUPT;
    return 0;
}

static int get_row(struct log *log, uint16_t id, uint64_t block, struct pointer *row)
{
    int err = viola_get(log->node, TABLE_MAP, &(uint64_t){row_key(id, block)}, row);

    return err == -ENOENT ? 0 : err ? err : check_row(log, row);
}

int map_view(struct log *log, uint16_t id, uint64_t block, struct view *view)
{
    const struct disks *disks = log->disks;
    uint64_t key = row_key(id, block);
    int err = viola_get(log->node, TABLE_MAP, &key, view->blocks);

    err = err ? err : check_row(log, view->blocks);
    if (err && err != -ENOENT)
        return err;
    view->exists = !err;
    memset(view->pending, 0, sizeof(view->pending));
    for (const struct pending *pending = NULL; (pending = pending_next(disks, key, pending));) {
        const struct record *record = pending->record;

        view->exists |= record->block_count > 0;
        for (size_t i = 0, at = record->tag % ROW_BLOCKS; i < record->span; i++, at++) {
            if (!(pending->blocks >> at & 1))
                continue;
            view->pending[at] = record->block_count ? pending : NULL;
            view->blocks[at] =
                record->block_count ? pointer_to(0, 1, &record->blocks[i]) : (struct pointer){0};
        }
    }
    return 0;
}

/* A record may be replayed while this waits for the map, so pending records are searched first. */
int map_seek(struct log *log, uint16_t id, uint64_t *block, uint64_t end, uint64_t *pending_key)
{
    const struct disks *disks = log->disks;
    uint64_t key = row_key(id, *block);
    struct pointer row[ROW_BLOCKS];

    if (*block >= end || blocks_in_row(*block, end) == end - *block)
        return 0;
    if (*pending_key < key || !*pending_key)
        *pending_key = pending_seek(disks, key);

    int err = viola_seek(log->node, TABLE_MAP, &key, &(uint64_t){row_key(id, end - 1)}, row);
    if (err && err != -ENOENT)
        return err;
    key = viola_min(err ? UINT64_MAX : key, *pending_key);
    *block =
        key > row_key(id, end - 1) ? end : viola_max(*block, (key - row_key(id, 0)) * ROW_BLOCKS);
    return 0;
}

/* Replay skips a record whose row is damaged. An older copy of that row must then never return. */
static int get_row_to_replay(struct log *log, uint16_t id, uint64_t block, struct pointer *row)
{
    uint64_t key = row_key(id, block);
    int err;

    do
        err = viola_get(log->node, TABLE_MAP, &key, row);
    while (err == VIOLA_CORRUPT && !(err = viola_give_up_row(log->node, TABLE_MAP, &key)));
    return err == -ENOENT ? 0 : err ? err : check_row(log, row);
}

/* Points blocks at `blocks`, or at holes if that is NULL. With `expected`, a block changes only if
 * it still has that address. */
static int remap(struct log *log, struct update *update, uint16_t id, uint64_t block, size_t count,
                 const struct pointer *blocks, const uint64_t *expected)
{
    struct pointer row[ROW_BLOCKS], *part = row + block % ROW_BLOCKS;
    int err = count != blocks_in_row(block, block + count) ? VIOLA_CORRUPT
              : expected                                   ? get_row(log, id, block, row)
                                                           : get_row_to_replay(log, id, block, row);
    bool changes = false;

    for (size_t i = 0; !err && i < count; i++) {
        if (expected ? part[i].address != expected[i] : !blocks && !part[i].address)
            continue;
        if (part[i].address)
            update_drop(update, id, part[i].address);
        part[i] = blocks ? blocks[i] : (struct pointer){0};
        if (blocks)
            update_keep(update, id, part[i].address);
        changes = true;
    }
    if (changes)
        viola_patch(update_change(update, count * sizeof(*part)), TABLE_MAP,
                    &(uint64_t){row_key(id, block)}, block % ROW_BLOCKS * sizeof(*part), part,
                    count * sizeof(*part));
    return err;
}

int map_replay(struct log *log, struct update *update, const struct record *record,
               const struct pointer *blocks)
{
    if (!record->block_count)
        return remap(log, update, record->service, record->tag, record->span, NULL, NULL);
    /* A note takes table space, and must leave what replay needs. */
    if (log_table_room(log))
        viola_note_scattered(log->node, block_number(record->service, record->tag),
                             record->block_count);
    return remap(log, update, record->service, record->tag, record->block_count, blocks, NULL);
}

int map_move(struct log *log, struct update *update, const struct record *record,
             const uint64_t *old_addresses, const struct pointer *blocks)
{
    return remap(log, update, record->service, record->tag, record->block_count, blocks,
                 old_addresses);
}

int map_find_live(struct log *log, const struct record *record, const struct pointer *blocks,
                  uint16_t *live)
{
    struct pointer row[ROW_BLOCKS];
    int err = get_row(log, record->service, record->tag, row);

    for (size_t i = 0; !err && i < blocks_in_row(record->tag, record->tag + record->block_count);
         i++)
        *live |= (uint16_t)((row[record->tag % ROW_BLOCKS + i].address == blocks[i].address) << i);
    return err;
}

struct tail {
    uint16_t id;
    uint64_t block;
};

static int clear_next_row(struct log *log, struct update *update, void *context)
{
    struct tail *tail = context;
    struct pointer row[ROW_BLOCKS];
    uint64_t key = row_key(tail->id, tail->block);
    int err = viola_seek(log->node, TABLE_MAP, &key,
                         &(uint64_t){(tail->id + UINT64_C(1)) * viola_bit(ROW_BITS) - 1}, row);

    if (err)
        return err;

    uint64_t block = viola_max(tail->block, (key - row_key(tail->id, 0)) * ROW_BLOCKS);
    tail->block = block + blocks_in_row(block, UINT64_MAX);
    return remap(log, update, tail->id, block, tail->block - block, NULL, NULL);
}

int map_clear_tail(struct log *log, uint16_t id, uint64_t *block)
{
    struct tail tail = {id, *block};
    int err = log_update(log, clear_next_row, &tail);

    *block = tail.block;
    return err;
}
