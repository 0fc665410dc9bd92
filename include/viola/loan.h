/*
 * viola/loan.h: a layer lends ranges of its members to its store, for the pages of the tables.
 *
 * This is for a layer with VIOLA_LENDS that manages its members' space itself. Its tables and its
 * data then share that space, and the tables need not lie on every member. The layer lends a range
 * before viola_table_room() runs low. To get a range back, it recalls the range, and has a job call
 * viola_return_loans().
 *
 * The store remembers the loans, so the layer lists them when it opens. The engine copies their
 * pages to a member that joins or returns. The layer must not write, trim or rebuild a lent range.
 */
#ifndef VIOLA_LOAN_H
#define VIOLA_LOAN_H

#include <viola/job.h>

#define VIOLA_LOAN_UNIT (UINT64_C(64) * 1024)

struct viola_loan {
    uint64_t offset, length; /* on each of the members: multiples of VIOLA_LOAN_UNIT */
    uint64_t roles;          /* a bit for each */
    /* Of each page: 2 or 3. They lie on different roles, as far as there are enough. */
    uint32_t copies;
    bool is_recalled;
    uint8_t reserved[19];
};

/* Whether the store takes loans. It takes none if it lies on a `metadata` node. */
VIOLA_API bool viola_takes_loans(struct viola_node *node);

/* How many pages the range holds. */
VIOLA_API uint64_t viola_loan_pages(const struct viola_loan *loan);

/* Gives the loan with this index, oldest first, or returns false past the last. */
VIOLA_API bool viola_loan_at(struct viola_node *node, size_t index, struct viola_loan *loan);

/* Lends a range that no durable state of the layer needs, and whose offsets no other loan has.
 * Returns -EROFS if viola_stored_version() is below the schema's. May wait. */
VIOLA_API int viola_lend(struct viola_node *node, const struct viola_loan *loan);

/* With VIOLA_LENDS, viola_table_room() counts only the room that a crash cannot take away. This
 * makes it count the loans and the deletions so far. It is quick if there are none. May wait. */
VIOLA_API int viola_sync_table_room(struct viola_node *node);

/* Recalls the loan with this index, which cannot be undone. viola_table_room() falls by its pages
 * at once. Returns -ENOSPC if the room is less than that. May wait. */
VIOLA_API int viola_recall(struct viola_node *node, size_t index);

/* Whether viola_return_loans() has work. The engine also recalls pages of its own: those that a
 * small new member has no place for, and those with a single copy on a last member. Until these
 * have moved, the layer must neither release a member nor count on more redundancy than before. */
VIOLA_API bool viola_is_recalling(struct viola_node *node);

/* Moves the pages out of all ranges that were recalled before the call, at the job's pace. After a
 * success those loans have ended, durably. Returns -ENOSPC if the layer must lend more first, and
 * -ECANCELED if the job must return. Only one job may call this or viola_recall() at a time. */
VIOLA_API int viola_return_loans(struct viola_node *node, struct viola_job *job);

#endif
