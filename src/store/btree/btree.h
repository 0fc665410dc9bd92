/* btree.h: the tables, as copy-on-write B+trees, and the checkpoints that make them durable. */
#pragma once

#include "runtime/wait.h"
#include "store/format.h"

struct store;
struct transaction;

struct pages {
    uint64_t epoch_stamp; /* pages stamped from here on are in no root, and change in place */
    struct list dirty, frozen;
    size_t unwritten; /* dirty or frozen */
    size_t touched;   /* created or replaced since the last checkpoint began */
    uint64_t reads;
    bool needs_repair; /* a page on the way to `repair_key` has a bad copy */
    unsigned repair_table;
    uint64_t repair_key[VIOLA_MAX_KEY_WORDS];
};

struct place_stack {
    struct place *places;
    size_t count, capacity;
};

/* The places that no current page uses. */
struct places {
    struct place_stack ready;     /* in no root, so free now */
    struct place_stack replaced;  /* free after the next checkpoint */
    struct place_stack releasing; /* free after the checkpoint in progress */
    struct pointer list;          /* the part of the free list that is not in memory */
    uint64_t list_count;
    uint64_t discarded, discarded_before; /* pages freed since the last freeze, and by its root */
};

struct checkpoint {
    struct mutex lock;
    bool is_frozen;       /* a checkpoint has begun; if it fails, it is resumed later */
    struct root root;     /* the root that it will write */
    uint64_t first_block; /* the oldest journal block that `root` needs */
    uint64_t count;       /* of completed checkpoints */
};

/* table.c. These two end the daemon if the layer has no such store or table. */
struct store *store_of(const struct viola_node *node);
unsigned layer_table(const struct store *store, unsigned table);

/* As viola_get() and viola_seek(), but also for the engine's tables. */
int table_get(struct store *store, unsigned table, const uint64_t *key, void *value);
int table_seek(struct store *store, unsigned table, uint64_t *key, const uint64_t *last,
               void *value);

/* bitmap.c: sets or clears bits in a slot's bitmap. Each row that they touch is one change. */
void bitmap_change(struct transaction *transaction, unsigned table, size_t slot, struct span bits,
                   bool value);

/* 1 if any of the bits has this value, 0 if none has, or an error. */
int bitmap_contains(struct store *store, unsigned table, size_t slot, struct span bits, bool value);

/* Finds the first run of set bits within `bits`, or returns -ENOENT. A run ends with its row. */
int bitmap_find_run(struct store *store, unsigned table, size_t slot, struct span bits,
                    struct span *run);

/* relocate.c: has every page whose place is recalled and leaving written to another place. */
int pages_relocate(struct store *store, struct viola_job *job);

/* root.c */
extern const struct table_root own_tables[TABLE_COUNT]; /* the shapes of the engine's tables */

/* Gives the generation of the child's newest valid root, or zero. Copies that root to `newest`,
 * unless `newest` is NULL or newer. Fails if a newer root may be unreadable. */
int root_read(struct store *store, struct viola_child *edge, struct root *newest,
              uint64_t *generation);

/* Makes `saved` the only root on one child. */
int root_install(struct store *store, struct viola_child *edge);

/* Writes `saved` wherever it is missing. */
int root_repair(struct store *store);

/* Zeroes torn roots and member tables. Call it once `saved` is durable, before writing a page. */
int areas_wipe_torn(struct store *store);

/* Writes the root durably, as the next generation. */
int root_save(struct store *store, struct root *root);

/* checkpoint.c. A due checkpoint starts in the background. Commits wait for an overdue one. */
bool checkpoint_is_due(const struct store *store);
bool checkpoint_is_overdue(const struct store *store);

/* Returns once everything committed before the call is in a durable root. */
int checkpoint(struct store *store);

/* A checkpoint and two more roots. A member that misses them is recognised as an old copy, since a
 * crash leaves a member at most one generation behind. */
int checkpoint_and_advance(struct store *store);

/* For a caller that lacks room: makes a checkpoint, unless another one ends first. */
int checkpoint_for_room(struct store *store);
