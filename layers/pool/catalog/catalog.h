/* catalog.h: the pool's versions: their list, their family trees, and the space that they take. */
#pragma once

#include "../pool.h"

int catalog_load(struct pool *pool);
void catalog_free(struct pool *pool);

/* The index in `named` of the first name that does not sort before `name`. */
size_t catalog_position(const struct pool *pool, const char *name);
struct version *catalog_find(const struct pool *pool, const char *name);

/* Counts the snapshots of the volume in `name`. They are in `named`, from `first` on. */
size_t catalog_snapshots(const struct pool *pool, const char *name, size_t *first);

/* Allocates a version with a new serial and identity, in no list yet. NULL if memory is short. */
struct version *version_new(struct pool *pool, const struct listing *listing);
void version_put(struct viola_transaction *transaction, const struct version *version,
                 const struct listing *listing);

/* The next three bring memory up to date after a commit. */
void version_add(struct pool *pool, struct version *version, struct version *parent);
void version_change(struct pool *pool, struct version *version, const struct listing *listing);
void version_remove(struct pool *pool, struct version *version);

/* Commits a new listing for the version. The caller has locked the family. */
int version_save(struct pool *pool, struct version *version, const struct listing *listing);
int version_publish(struct pool *pool, struct version *version);
int version_withdraw(struct pool *pool, struct version *version, enum viola_withdrawal when);

void family_attach(struct version *version, struct version *parent);
void family_detach(struct version *version);

/* Updates `fork` and the lineage of `top` and its descendants, after its id or parent changed. */
void family_find_forks(struct version *top);

/* The id for a new child of a snapshot. */
uint64_t family_new_branch(const struct pool *pool, const struct version *parent);

/* The version that gets a volume's new records: a dead parent with no other child, or itself. */
struct version *family_write_target(struct version *volume);

enum step {
    GO_ON,
    TURN_BACK, /* skip the versions that lie beyond this one */
    STOP,
};

/* Visits the rest of the family outward from `start`. A visitor returns a step or an error. */
int family_walk(struct version *start, int (*visit)(void *context, struct version *version),
                void *context);

void space_find_members(struct pool *pool);

/* The slot for new data at a block. `count` gets how many blocks from there on go to that slot. */
uint32_t space_stripe(const struct pool *pool, uint64_t family, uint64_t block, uint64_t *count);

/* Free blocks less reserved blocks, which can be negative. */
int64_t space_available(const struct pool *pool);

/* The blocks that a volume may take without touching what is reserved for others. */
int64_t space_allowance(const struct pool *pool, const struct version *volume);

/* Whether a volume may overwrite blocks, which can take more space on a child that compresses. */
bool space_allows_overwrites(struct pool *pool, const struct version *volume);

/* How many more free blocks must be set aside if a volume's listing changes like this. */
int64_t space_needed_for(const struct pool *pool, const struct listing *from,
                         const struct listing *to);

/* The free blocks that must be set aside for a version, so that all of it can be written. */
int64_t space_owed_to(const struct listing *listing);
uint64_t space_data_on(const struct pool *pool, uint32_t slot);

/* Subtracts a version from the pool's totals (-1) or adds it (1). 0 only refreshes its status. */
void space_count(struct pool *pool, const struct version *version, int sign);
void space_show(struct pool *pool);
