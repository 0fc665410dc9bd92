/* journal.h: what lets a store recover after a crash: the journal, its tail, records, intents. */
#pragma once

#include "runtime/host.h"
#include "runtime/wait.h"
#include "store/format.h"

#define MOST_INTENTS 256
#define MOST_DOUBTS 1024

struct store;

struct journal {
    uint64_t head;    /* the LSN at which entries end */
    uint64_t sealed;  /* the batch from `durable` to here is being written, or has failed */
    uint64_t durable; /* entries before this LSN survive a power cut */
    uint64_t first_block, durable_block, sealed_block; /* counted without wrapping, like LSNs */
    bool needs_barrier, sealed_needs_barrier;          /* data must be flushed before the entries */
    bool is_syncing;
    uint64_t flushes_begun, flushes_ended;
    struct wait_queue synced;
    struct mutex committing;
};

struct tail {
    struct shared_file file;
    struct tail_header *header;
    uint8_t *ring;
    struct reserve charge;
};

struct records {
    struct list list;     /* the records that have not ended, oldest first */
    uint64_t head;        /* the position of the next payload */
    uint64_t write_count; /* since the last checkpoint began */
};

struct intent {
    struct span span; /* empty if the slot is free */
    uint64_t lsn;     /* the intent is durable once the journal is up to here */
    uint64_t uses, last_use;
    unsigned users;
    bool is_changing; /* its row is being added or deleted */
    bool is_kept;     /* it must stay, since it covers doubt that the table of doubts lacks */
};

struct intents {
    struct intent slots[MOST_INTENTS];
    size_t end, recent;                   /* one past the last slot in use; the last slot found */
    uint64_t width, last_miss, miss_cost; /* a miss is a write that needs a new intent */
    uint16_t free_flights[FLIGHT_SLOTS];  /* unused indexes of the tail's `flights` */
    size_t flights_in_use;
    uint64_t abandoned; /* counts calls of viola_intent_abandon() */
    struct mutex retiring;
    struct wait_queue idle; /* woken when an intent may have become idle, or a slot free */
};

struct doubts {
    struct span spans[MOST_DOUBTS];
    size_t count; /* one past the last span in use */
};

/* journal.c */
bool journal_has_room(const struct store *store, size_t size);
bool journal_needs_checkpoint(const struct store *store);
bool journal_needs_sync(const struct store *store);

/* The block that the next entry will start in. */
uint64_t journal_head_block(const struct store *store);

/* Makes the entries before `lsn` durable. */
int journal_sync(struct store *store, uint64_t lsn);

/* tail.c: maps the tail that an earlier process left, and tells whether it continues `saved`. */
int tail_find(struct store *store, bool *is_valid);

/* Starts the session of `saved`, in the tail that was found or in a new one. */
int tail_begin(struct store *store);

/* Makes the tail valid for the root that is about to be written, as well as for `saved`. */
void tail_expect_session(struct store *store, uint64_t session);
void tail_close(struct store *store, bool removes);
void tail_append(struct store *store, const struct entry_header *entry);
void tail_copy(const struct store *store, uint64_t lsn, void *data, size_t length);

/* recovery.c: replays the journal onto `saved`. Afterwards the store takes transactions. */
int store_recover(struct store *store);

/* intent.c: turns the intents that a crash has left into doubts and stale regions. */
int intents_recover(struct store *store, bool has_tail);

/* Drops the intents that have not been used since `idle_since`. */
int intents_retire(struct store *store, uint64_t idle_since);

/* doubt.c */
int doubts_load(struct store *store);
int doubt_add(struct store *store, struct span span);
void doubt_add_unsaved(struct store *store, struct span span);

/* record.c: makes the checkpoint in progress keep the entries and payloads of open records. */
void records_hold_back(struct store *store);
bool records_are_half_full(const struct store *store);
struct copy record_payload(const struct store *store, const struct recorded_write *write);
