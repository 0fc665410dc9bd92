/*
 * disks.h: logical disks, the log's volumes. Each is a service whose tags are its block numbers.
 *
 * The map has a pointer for each block, in rows of 16, and a record stays within one row. A disk's
 * contents are its map, overlaid with its pending records.
 */
#pragma once

#include "../log.h"

#define ROW_BLOCKS MOST_SPAN
#define ROW_BITS 48 /* the low bits of a map key; the service's id is above them */

enum listing_flag {
    HAS_TAIL = 1 << 0, /* the disk has shrunk, and may still map blocks past its end */
};

/* A row of the catalog. A deleted disk has no name, and a size of zero. */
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

/* The state of a disk's published node. */
struct volume {
    struct log *log;
    uint16_t id;
    uint64_t used, stored, quota;
};

#define PENDING_BUCKETS 4096

/* A record that is not replayed yet. It is in its bucket until later records hide all its
 * blocks. */
struct pending {
    struct pending *next;
    const struct record *record;
    const char *body;
    uint16_t blocks; /* a bit for each block of the row that no later record hides */
    bool adds_row;
};

struct disks {
    struct disk *by_id[MOST_SERVICES];
    size_t id_end;

    size_t pending_count;
    struct pending *buckets[PENDING_BUCKETS], pending[MOST_PENDING];
};

static inline uint64_t row_key(uint16_t id, uint64_t block)
{
    return (uint64_t)id << ROW_BITS | block / ROW_BLOCKS;
}

/* How many of the blocks from `block` to `end` are in the row of `block`. */
static inline size_t blocks_in_row(uint64_t block, uint64_t end)
{
    return viola_min(end - block, ROW_BLOCKS - block % ROW_BLOCKS);
}

void pending_add(struct log *log, const struct group *group, size_t index, bool adds_row);
void pending_release(struct log *log, const struct record *record);

/* The next pending record of the row after `last`, which is NULL at first. */
const struct pending *pending_next(const struct disks *disks, uint64_t key,
                                   const struct pending *last);

/* The first row from `key` on that has a pending record, or UINT64_MAX. */
uint64_t pending_seek(const struct disks *disks, uint64_t key);

/* The callbacks of `struct service_type` that use the map. */
int map_replay(struct log *log, struct update *update, const struct record *record,
               const struct pointer *blocks);
int map_move(struct log *log, struct update *update, const struct record *record,
             const uint64_t *old_addresses, const struct pointer *blocks);
int map_find_live(struct log *log, const struct record *record, const struct pointer *blocks,
                  uint16_t *live);

/* A row as a client sees it. The pointers are valid only until the caller next waits. */
struct view {
    struct pointer blocks[ROW_BLOCKS];
    const struct pending
        *pending[ROW_BLOCKS]; /* if set, the block's address gives only its length */
    bool exists;
};

int map_view(struct log *log, uint16_t id, uint64_t block, struct view *view);

/* Advances `block` to the first row that may have data, or to `end`. `pending_key` starts as zero,
 * and saves work between the calls of one walk. */
int map_seek(struct log *log, uint16_t id, uint64_t *block, uint64_t end, uint64_t *pending_key);

/* Drops the next row's blocks from `block` on, and advances `block`. -ENOENT if no row is left. */
int map_clear_tail(struct log *log, uint16_t id, uint64_t *block);

viola_handler volume_read, volume_write, volume_clear, volume_extents;
bool volume_space(struct viola_node *node, struct viola_space *space);
void volume_reserve(struct viola_node *node, uint64_t bytes);

int catalog_load(struct log *log);
int catalog_publish(struct log *log);
void catalog_free(struct log *log);
extern const struct viola_catalog log_catalog;
int run_quota(struct viola_node *node, struct viola_job *job, const void *arguments);
