/*
 * volumes.h: what verbs do to volumes and snapshots.
 *
 * For a change, the caller has locked the catalog and checked the names, and syncs afterwards.
 */
#pragma once

#include "../catalog/catalog.h"

#define MOST_AT_ONCE VIOLA_MAX_CHANGES /* snapshots of one instant */

/* These fail with a reason unless the pool has room for more versions, or more reserved blocks. */
int check_count(struct pool *pool, size_t more);
int check_available(struct pool *pool, int64_t blocks);

int create_volume(struct pool *pool, const char *name, uint64_t size, bool is_reserved);
int delete_version(struct pool *pool, struct version *version, enum viola_withdrawal when);
int resize_volume(struct pool *pool, struct version *volume, uint64_t size);
int reserve_volume(struct pool *pool, struct version *volume, bool is_reserved);

/* Publishes new versions, or deletes them all if any cannot be published. */
int publish_new(struct pool *pool, struct version *const *versions, size_t count);

struct snapshot_request {
    struct version *volume;
    const char *name;
};
int take_snapshots(struct pool *pool, const struct snapshot_request *requests, size_t count,
                   uint32_t flags);

/* Gives `name` to a new copy of the snapshot. `volume` is the relative with that name, or NULL. */
int clone_snapshot(struct pool *pool, struct version *snapshot, struct version *volume,
                   const char *name);

/* Adds a volume with `listing` to the transaction, and commits. Its parent `snapshot` gets the
 * listing `frozen`, and `old` is deleted. Either may be NULL. The caller has locked their
 * families. */
int commit_volume(struct pool *pool, struct viola_transaction *transaction,
                  struct version *snapshot, const struct listing *frozen,
                  const struct listing *listing, struct version *old);

/* Calls `found` for each run of blocks in which two relatives differ, until it returns false. */
struct comparison {
    struct version *a, *b;
    uint64_t first, end;
    bool (*found)(void *context, uint64_t first, uint64_t count);
    void *context;
    struct viola_job *job; /* or NULL */
};
int compare_versions(struct pool *pool, const struct comparison *comparison);

/* A volume's `mark` and `changes` callbacks. Its marks are its snapshots; an inbox has none. */
const char *volume_mark(struct viola_node *node, size_t index);
int volume_changes(struct viola_node *node, const struct viola_request *request, const char *mark);

/* A history is a volume's automatic snapshots, as `snapshot-every` and `snapshot-keep` set them. */
int history_check_keys(struct viola_node *node);

/* Returns false if the keys give the volume no history. */
bool history_rules_of(struct pool *pool, const char *name, uint64_t *every, uint64_t *keep);

/* Takes and deletes the snapshots that are due, and returns when to come back. May wait. */
uint64_t keep_histories(struct pool *pool, struct viola_job *job);
