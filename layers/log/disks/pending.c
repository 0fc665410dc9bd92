/* pending.c: a hash table of the disks' pending records, by row. At most one shows each block. */
#include "disks.h"

static uint64_t key_of(const struct record *record)
{
    return row_key(record->service, record->tag);
}

static size_t bucket_of(uint64_t key)
{
    return (key * UINT64_C(0x9e3779b97f4a7c15) >> 32) % PENDING_BUCKETS;
}

/* Hides these blocks in all of the row's records, or in `only`. Unlinks records with none left. */
static void hide_blocks(struct disks *disks, uint64_t key, uint16_t blocks,
                        const struct pending *only)
{
    for (struct pending **link = &disks->buckets[bucket_of(key)], *pending; (pending = *link);) {
        if (only ? pending == only : key_of(pending->record) == key)
            pending->blocks &= (uint16_t)~blocks;
        if (pending->blocks) {
            link = &pending->next;
            continue;
        }
        *link = pending->next;
        disks->pending_count--;
    }
}

void pending_add(struct log *log, const struct group *group, size_t index, bool adds_row)
{
    struct disks *disks = log->disks;
    const struct record *record = group->records[index];
    struct pending *pending = &disks->pending[log_pending_number(log, record)];
    struct pending **bucket = &disks->buckets[bucket_of(key_of(record))];
    uint16_t blocks = (uint16_t)(((1U << record->span) - 1) << record->tag % ROW_BLOCKS);

    hide_blocks(disks, key_of(record), blocks, NULL);
    *pending = (struct pending){*bucket, record, group->body, blocks, adds_row};
    *bucket = pending;
    disks->pending_count++;
    log->space.new_rows += adds_row;
}

void pending_release(struct log *log, const struct record *record)
{
    struct disks *disks = log->disks;
    const struct pending *pending = &disks->pending[log_pending_number(log, record)];

    log->space.new_rows -= pending->adds_row;
    hide_blocks(disks, key_of(record), UINT16_MAX, pending);
}

const struct pending *pending_next(const struct disks *disks, uint64_t key,
                                   const struct pending *last)
{
    const struct pending *pending = last ? last->next : disks->buckets[bucket_of(key)];

    while (pending && key_of(pending->record) != key)
        pending = pending->next;
    return pending;
}

uint64_t pending_seek(const struct disks *disks, uint64_t key)
{
    uint64_t found = UINT64_MAX;

    if (pending_next(disks, key, NULL))
        return key;
    for (size_t i = 0; disks->pending_count && i < PENDING_BUCKETS; i++)
        for (const struct pending *pending = disks->buckets[i]; pending; pending = pending->next)
            if (key_of(pending->record) >= key)
                found = viola_min(found, key_of(pending->record));
    return found;
}
