/* edit.h: changing records together with their side effects, in as few transactions as fit. */
#pragma once

#include "map.h"

#define ROWS_PER_EDIT 16

enum effect_kind {
    KEEP, /* keep or free `amount` blocks at the address `start` */
    FREE,
    ADD_USED, /* add `amount` to a counter of the version */
    ADD_EXCLUSIVE,
    LIST_ROWS, /* set or clear `amount` rows from `start` on, in the version's index */
    UNLIST_ROWS,
};

struct effects {
    struct effect {
        enum effect_kind kind;
        struct version *version;
        uint64_t start;
        int64_t amount;
    } items[VIOLA_MAX_CHANGES];
    size_t count;
};

/* Joins the effect to an earlier one if possible. A row may have at most 28 after joining. */
void effects_add(struct effects *effects, struct effect effect);

/* `version` gives up the block at `index`, which may free the block or leave it to one sharer. */
void effects_give_up(struct effects *effects, struct version *version, const struct record *record,
                     const struct sharers *sharers, uint64_t index);

struct edit {
    struct pool *pool;
    struct version *editor;
    struct viola_transaction transaction;
    struct effects effects;
    size_t record_changes, row_count;
    struct {
        uint64_t key;
        int64_t blocks; /* kept, less those freed */
    } rows[ROWS_PER_EDIT];
    uint64_t cursor; /* the new cursor of a dying editor, or zero */
};

void edit_begin(struct edit *edit, struct pool *pool, struct version *editor);

/* Starts on a row, and commits first if it would not fit. Up to two records may then be changed. */
int edit_row(struct edit *edit, uint64_t row, const struct effects *effects);

/* Writes the entries from `first` to `end` of a record that exists. */
void edit_patch(struct edit *edit, const struct version *owner, uint64_t row,
                const uint64_t *entries, uint64_t first, uint64_t end);
void edit_put(struct edit *edit, const struct version *owner, uint64_t row,
              const uint64_t *entries);
void edit_delete(struct edit *edit, const struct version *owner, uint64_t row);

/* Commits, and leaves the edit ready for more rows. */
int edit_commit(struct edit *edit);
