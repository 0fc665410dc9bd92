/*
 * service.h: the log's interface to its services, such as logical disks, which keep data in it.
 *
 * A service appends records. Each has up to MOST_SPAN blocks, which the service identifies by
 * consecutive numbers called tags. Some time after a record reaches the members, the log replays
 * it: the service updates its own tables, and says which blocks it keeps and drops. Each record is
 * replayed exactly once and in order, either in this run or during recovery. Until then the record
 * is pending, and its blocks are in memory.
 *
 * A record survives a crash of the daemon after log_publish(), and a power cut after a flush.
 */
#pragma once

#include "format.h"

#define MOST_SERVICES (2 * VIOLA_MAX_VOLUMES)
#define MOST_GROUPED 4 /* records */

struct log;

/* One transaction on the tables, together with its changes to the counts of used space. */
struct update;

/* For one record, `replay` and `move` may make one change, and drop one block for each tag. */
struct service_type {
    /* Applies a record to the service's tables. `blocks` has a pointer for each block. May wait. */
    int (*replay)(struct log *log, struct update *update, const struct record *record,
                  const struct pointer *blocks);
    /* The record has been replayed, and its memory is about to be used again. */
    void (*release)(struct log *log, const struct record *record);
    /* The service's usage has changed. */
    void (*counted)(struct log *log, uint16_t id);
    /* Tells the operator which of the service's data was in a block that is beyond repair. */
    void (*report_lost)(struct log *log, uint16_t id, uint64_t tag);
    /* Sets a bit for each of the record's blocks that the service still keeps. May wait. */
    int (*find_live)(struct log *log, const struct record *record, const struct pointer *blocks,
                     uint16_t *live);
    /* The cleaner has copied these blocks. Some may have been dropped meanwhile. May wait. */
    int (*move)(struct log *log, struct update *update, const struct record *record,
                const uint64_t *old_addresses, const struct pointer *blocks);
};

struct service {
    const struct service_type *type; /* NULL while the id is vacant */
    uint64_t quota;                  /* zero for none */
    struct usage usage;              /* including pending records */
    uint64_t reserved, granted; /* by log_reserve(); the part of that which there is room for */
};

/* The tags of all services in one numbering, for the job `defragment`. */
#define TAG_BITS 48
static inline uint64_t block_number(uint16_t id, uint64_t tag)
{
    return (uint64_t)id << TAG_BITS | tag;
}

/* Registers a service, and loads its usage. May wait. */
int log_add_service(struct log *log, uint16_t id, const struct service_type *type);

/* The service must have no blocks and no pending records left. */
void log_remove_service(struct log *log, uint16_t id);
struct service *log_service(struct log *log, uint16_t id);

/* Keeps this many charged bytes from the other services, until the next call. */
void log_reserve(struct log *log, uint16_t id, uint64_t charged);

/* The charged bytes that a service can still add, apart from its quota. */
uint64_t log_room_for(const struct log *log, uint16_t id);

/* The bytes that a stored block is charged against the capacity and a quota. */
#define LEAST_CHARGED 512
static inline uint64_t charge_for(uint64_t stored_bytes)
{
    return viola_max(stored_bytes, LEAST_CHARGED) + SMALLEST_RECORD;
}

/* Records that are replayed atomically. A group that is not published needs no cleanup. */
struct group {
    struct log *log;
    uint16_t service;
    size_t block_room;
    struct usage replaced; /* the caller adds the blocks that the group overwrites or drops */
    bool is_uncompressed;  /* the caller may set this before it adds blocks */

    size_t record_count, block_count, record_bytes, data_bytes, charged;
    struct record *records[MOST_GROUPED];
    const char *body;
};

/* Waits for room. After that the caller must not wait until it has published the group. */
int log_begin(struct log *log, struct group *group, uint16_t service, size_t least_blocks);
void log_add_blocks(struct group *group, uint64_t tag, const void *data, size_t count);
void log_add_note(struct group *group, uint64_t tag, size_t span, const void *note, size_t bytes);

/* Appends the group. Returns -ENOSPC if the log or the service's quota has no room for it. */
int log_publish(struct group *group);

/* Each pending record has a unique number below MOST_PENDING. */
#define MOST_PENDING (384 * VIOLA_KIB / SMALLEST_RECORD)
size_t log_pending_number(const struct log *log, const struct record *record);

/* Unpacks a block of a pending record, from its group's `body`. */
int log_read_pending(struct log *log, const char *body, const struct stored_block *block,
                     void *data);

/* Returns once every record so far has been replayed. */
int log_replay_all(struct log *log);

/* Pages that pending records may add to the tables. */
uint64_t log_table_room(const struct log *log);

/* Whether the tables are sure to take this many rows, beyond the new rows of pending records. */
bool log_takes_rows(const struct log *log, uint64_t count);

/* Takes a step toward that, after which the caller asks again. May wait. */
int log_make_room_for_rows(struct log *log, uint64_t count);

/* A page of the map is at least half full. So it maps this many blocks, unless they are scattered.
 */
#define LEAST_BLOCKS_PER_PAGE (10 * MOST_SPAN)

/* What a block that does not compress then takes of the capacity, with its share of the map. */
uint64_t log_block_cost(const struct log *log);

/* Whether an address that was read from a table lies within the log. */
bool log_address_is_possible(const struct log *log, uint64_t address);

/* Keeps a block in place until log_unhold(). Do not wait between looking it up and holding it. */
void log_hold(struct log *log, uint64_t address);
void log_unhold(struct log *log, uint64_t address);

/* Reads and verifies held blocks. Skips those whose address is zero. May wait. */
#define MOST_READ 256
int log_read(struct log *log, const struct pointer *blocks, size_t count, void *data);

/* As log_read(), but leaves each block as it is stored, at the start of its 4096 bytes. */
int log_read_stored(struct log *log, const struct pointer *blocks, size_t count, void *data);

/* Whether one block lies right after the other in the same stripe. */
bool log_are_adjacent(const struct log *log, uint64_t earlier, uint64_t later);

/* Returns the transaction, in which the caller then makes one change of about this many bytes. */
struct viola_transaction *update_change(struct update *update, size_t bytes);
void update_keep(struct update *update, uint16_t service, uint64_t address);
void update_drop(struct update *update, uint16_t service, uint64_t address);

/* Updates the tables without a record. `work` may make one change and drop up to MOST_SPAN blocks,
 * in a part of the tables that no pending record concerns. May wait. */
int log_update(struct log *log, int (*work)(struct log *log, struct update *update, void *context),
               void *context);
