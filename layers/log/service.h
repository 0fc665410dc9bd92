/*
 * service.h: what the log offers to those that keep their data in it.
 *
 * A service appends records, each with up to MOST_SPAN blocks that it knows by consecutive tags.
 * Some time after a record is on the members, the log replays it: the service then changes its own
 * tables, and says which blocks it keeps and drops. That happens exactly once and in order, in this
 * run or in the recovery from a crash. Until then the record is pending, and its blocks are in
 * memory.
 *
 * A record survives the daemon from log_publish() on, and a power cut from the node's next flush.
 */
#pragma once

#include "format.h"

#define MOST_SERVICES (2 * VIOLA_MAX_VOLUMES)
#define MOST_GROUPED 4 /* records */

struct log;

/* One transaction on the tables, with the accounts of space that go with it. */
struct update;

/* For one record, `replay` and `move` make at most one change, and drop at most a block a tag. */
struct service_type {
    /* `blocks` has a pointer for each of the record's. May wait. */
    int (*replay)(struct log *log, struct update *update, const struct record *record,
                  const struct pointer *blocks);
    /* The record has been replayed, and its memory is about to be used again. */
    void (*release)(struct log *log, const struct record *record);
    /* Its usage has changed. */
    void (*counted)(struct log *log, uint16_t id);
    /* Tells the operator what a block beyond repair was. */
    void (*report_lost)(struct log *log, uint16_t id, uint64_t tag);
    /* Sets a bit for each of the blocks that it still keeps. May wait. */
    int (*find_live)(struct log *log, const struct record *record, const struct pointer *blocks,
                     uint16_t *live);
    /* The cleaner has copied these blocks. Some may have been dropped meanwhile. May wait. */
    int (*move)(struct log *log, struct update *update, const struct record *record,
                const uint64_t *old_addresses, const struct pointer *blocks);
};

struct service {
    const struct service_type *type; /* NULL while the id is vacant */
    uint64_t quota;                  /* zero for none */
    struct usage usage;              /* with its pending records */
};

/* Loads its usage. May wait. */
int log_add_service(struct log *log, uint16_t id, const struct service_type *type);

/* Once it has no block and no pending record. */
void log_remove_service(struct log *log, uint16_t id);
struct service *log_service(struct log *log, uint16_t id);

/* What a block counts for against the capacity and a quota. */
#define LEAST_CHARGED 512
static inline uint64_t charge_for(uint64_t stored_bytes)
{
    return viola_max(stored_bytes, LEAST_CHARGED) + SMALLEST_RECORD;
}

/* Records that are replayed all or not at all. It holds nothing, so it can be given up. */
struct group {
    struct log *log;
    uint16_t service;
    size_t block_room;
    struct usage replaced; /* the caller adds the blocks that its replay will drop */

    size_t record_count, block_count, record_bytes, data_bytes, charged;
    struct record *records[MOST_GROUPED];
    const char *body;
};

/* Whether log_begin() would return at once, with room for this many blocks. */
bool log_has_room(const struct log *log, size_t blocks);

/* May wait. Afterwards the caller must not wait before it publishes the group. */
int log_begin(struct log *log, struct group *group, uint16_t service, size_t least_blocks);
void log_add_blocks(struct group *group, uint64_t tag, const void *data, size_t count);
void log_add_note(struct group *group, uint64_t tag, size_t span, const void *note, size_t bytes);

/* -ENOSPC if the log or the quota has no room for it. */
int log_publish(struct group *group);

/* Pending records have different numbers, below this. */
#define MOST_PENDING (384 * VIOLA_KIB / SMALLEST_RECORD)
size_t log_pending_number(const struct log *log, const struct record *record);

/* Gives a block of a pending record, from its group's `body`. */
int log_read_pending(struct log *log, const char *body, const struct stored_block *block,
                     void *data);

/* Returns once every record so far has been replayed. */
int log_replay_all(struct log *log);

/* Pages that pending records may add to the tables. */
uint64_t log_table_room(struct log *log);

/* Whether a pointer from a table can lead anywhere. */
bool log_address_is_possible(const struct log *log, uint64_t address);

/* A block stays where it is from log_hold(), with no wait after its pointer was looked up, until
 * log_unhold(). */
void log_hold(struct log *log, uint64_t address);
void log_unhold(struct log *log, uint64_t address);

/* Reads held blocks, verified, and leaves out those with an address of zero. May wait. */
#define MOST_READ 256
int log_read(struct log *log, const struct pointer *blocks, size_t count, void *data);

/* Gives the transaction for one change of about this many bytes. */
struct viola_transaction *update_change(struct update *update, size_t bytes);
void update_keep(struct update *update, uint16_t service, uint64_t address);
void update_drop(struct update *update, uint16_t service, uint64_t address);

/* Has `work` make one change, and drop up to MOST_SPAN blocks, of a part of its tables that no
 * pending record concerns. May wait. */
int log_update(struct log *log, int (*work)(struct log *log, struct update *update, void *context),
               void *context);
