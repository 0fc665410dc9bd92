/* transaction.h: building journal entries, and carrying them out. */
#pragma once

#include "store/btree/tree.h"

struct journal_mark {
    uint64_t lsn, block;
};

/* May alias, since plugins keep one inside an opaque struct viola_transaction. */
struct __attribute__((may_alias)) transaction {
    struct store *store;
    struct journal_mark *mark; /* gets the entry's position, unless it is NULL */
    uint32_t changes;
    bool is_too_large;
    struct entry_header entry;
    uint64_t operations[(ENTRY_BYTES - sizeof(struct entry_header)) / 8];
};
static_assert(sizeof(struct transaction) <= sizeof(struct viola_transaction), "it is too small");

static_assert(VIOLA_MAX_CHANGED_BYTES + VIOLA_MAX_CHANGES * (sizeof(struct operation) + 7) <=
                  ENTRY_BYTES - sizeof(struct entry_header),
              "an entry holds less than the API promises");

static inline struct transaction *transaction_of(struct viola_transaction *transaction)
{
    return (struct transaction *)transaction;
}

#define for_each_operation(operation, entry)                                                       \
    for (const struct operation *(operation) = (const struct operation *)((entry) + 1);            \
         (const char *)(operation) < (const char *)(entry) + (entry)->size;                        \
         (operation) = (const struct operation *)((const char *)(operation) + (operation)->size))

static inline bool operation_has_key(const struct operation *operation)
{
    return operation->code <= OPERATION_TOUCH;
}

/* transaction.c. `key` is NULL for an operation without one. */
void transaction_begin(struct transaction *transaction, struct store *store);
void transaction_add(struct transaction *transaction, struct operation operation,
                     const uint64_t *key, const void *data);
void transaction_put(struct transaction *transaction, unsigned table, const uint64_t *key,
                     const void *value);
void transaction_delete(struct transaction *transaction, unsigned table, const uint64_t *key);

/* Has the pages on the way to the key written anew, and counts that as a repair. */
int transaction_repair(struct store *store, unsigned table, const uint64_t *key);

/* Whether an entry that was read back can be carried out safely. */
bool entry_is_valid(const struct store *store, const struct entry_header *entry);

/* commit.c */

/* Does not wait after the commit, unless the flags ask for durability. During recovery, a commit
 * changes only the pages. */
int transaction_commit(struct transaction *transaction, uint32_t flags);

/* Poisons the damaged page on the way to the key, and then returns VIOLA_CORRUPT. Returns zero if
 * there is none. Only the next checkpoint saves the change. */
int page_give_up(struct store *store, unsigned table, const uint64_t *key);

/* For recovery: carries out one operation. If its page is damaged, poisons that page instead. */
int operation_replay(struct store *store, const struct operation *operation);

/* apply.c: does not wait. Pages, places and frames must have been prepared. */
void entry_apply(struct store *store, const struct entry_header *entry);
bool operation_may_insert(const struct store *store, const struct operation *operation);
