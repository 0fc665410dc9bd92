/*
 * disks.h: logical disks, each a service whose tags are its block numbers.
 *
 * A record stays within one row of the map. What a disk shows is its map with its pending records
 * on top.
 */
#pragma once

#include "../log.h"

#define ROW_BLOCKS MOST_SPAN
#define ROW_BITS 48 /* of a key of the map; the service's id is above them */

enum listing_flag {
    HAS_TAIL = 1 << 0, /* it may map blocks past its end */
};

/* A row of the catalog. One that has been deleted has no name, and a size of zero. */
struct listing {
    uint64_t size, quota, identity, flags;
    char name[VIOLA_MAX_GIVEN_NAME + 8];
    uint64_t reserved[3];
};

struct disk {
    uint16_t id;
    struct listing listing;
    struct viola_node *node; /* while it is published */
};

/* The state of a published one. */
struct volume {
    struct log *log;
    uint16_t id;
    uint64_t used, stored, quota;
};

#define PENDING_BUCKETS 4096

/* A record that is not replayed yet, for as long as it shows in some block. */
struct pending {
    struct pending *next;
    const struct record *record;
    const char *body;
    uint16_t blocks; /* of its row */
    bool adds_row;
};

struct disks {
    struct disk *by_id[MOST_SERVICES];
    size_t id_end;

    size_t pending_count, new_rows;
    struct pending *buckets[PENDING_BUCKETS], pending[MOST_PENDING];
};

static inline uint64_t row_key(uint16_t id, uint64_t block)
{
    return (uint64_t)id << ROW_BITS | block / ROW_BLOCKS;
}

/* The blocks from `block` on that are in its row, up to `end`. */
static inline size_t blocks_in_row(uint64_t block, uint64_t end)
{
    return viola_min(end - block, ROW_BLOCKS - block % ROW_BLOCKS);
}

/* pending.c */
void pending_add(struct log *log, const struct group *group, size_t index, bool adds_row);
void pending_release(struct log *log, const struct record *record);

/* The next pending record of the row after `last`, which is NULL at first. */
const struct pending *pending_next(const struct disks *disks, uint64_t key,
                                   const struct pending *last);

/* The first row from `key` on that has one, or UINT64_MAX. */
uint64_t pending_seek(const struct disks *disks, uint64_t key);

/* The callbacks of `struct service_type` that use the map. */
int map_replay(struct log *log, struct update *update, const struct record *record,
               const struct pointer *blocks);
int map_move(struct log *log, struct update *update, const struct record *record,
             const uint64_t *old_addresses, const struct pointer *blocks);
int map_find_live(struct log *log, const struct record *record, const struct pointer *blocks,
                  uint16_t *live);

/* A row as a client sees it. The pointers hold only until the caller next waits. */
struct view {
    struct pointer blocks[ROW_BLOCKS];
    const struct pending *pending[ROW_BLOCKS]; /* then the address tells only the length */
    bool exists;
};

int map_view(struct log *log, uint16_t id, uint64_t block, struct view *view);

/* Moves `block` up to the first row that may have data, or to `end`. `pending_key` starts as zero,
 * and saves work between the steps of one walk. */
int map_seek(struct log *log, uint16_t id, uint64_t *block, uint64_t end, uint64_t *pending_key);

/* Drops one row's blocks from `block` on, and moves that on. -ENOENT if there are none. */
int map_clear_tail(struct log *log, uint16_t id, uint64_t *block);

/* io.c */
viola_handler volume_read, volume_write, volume_clear, volume_extents;

int catalog_load(struct log *log);
int catalog_publish(struct log *log);
void catalog_free(struct log *log);
extern const struct viola_catalog log_catalog;
int run_quota(struct viola_node *node, struct viola_job *job, const void *arguments);
