/*
 * etcd.h: etcd's JSON gateway. Keys are relative to the cluster's prefix, and values are JSON.
 *
 * An item is {"key", "value", "created", "modified", "lease"}. Every call that takes an `error` may
 * wait. A call that has failed may still take effect, even much later.
 */
#pragma once

#include "base/json.h"

#define ETCD_CONFLICT (-EAGAIN) /* a transaction's conditions did not hold */

void etcd_set_prefix(const char *cluster_name);

struct key {
    char text[128];
};
struct key etcd_key(const char *format, ...) PRINTF(1);

/* The item is NULL if there is none. */
int etcd_get(struct key key, json_t **item, struct error *error);

/* All items in a folder such as "state/", by key, as of one revision. */
int etcd_list(const char *folder, json_t **items, uint64_t *revision, struct error *error);

/* Reports each change after that revision, until the watch breaks. A deletion has no "value". */
void etcd_watch(const char *folder, uint64_t revision, void (*on_change)(json_t *item),
                struct error *error);

/* A zeroed transaction is empty. Expecting a revision of zero means expecting no such key. */
struct transaction {
    json_t *conditions, *changes;
};
void txn_expect_created(struct transaction *transaction, struct key key, uint64_t revision);
void txn_expect_modified(struct transaction *transaction, struct key key, uint64_t revision);
void txn_put(struct transaction *transaction, struct key key, json_t *taken_value, uint64_t lease);
void txn_delete(struct transaction *transaction, struct key key);

/* Runs the transaction and empties it. `revision` may be NULL. */
int txn_run(struct transaction *transaction, uint64_t *revision, struct error *error);

/* The position in etcd's own log. */
int etcd_raft_index(uint64_t *index, struct error *error);

int etcd_grant(uint64_t duration, uint64_t *lease, struct error *error);

/* Gives the time that the lease now has, which is zero if it has expired. */
int etcd_renew(uint64_t lease, uint64_t *duration, struct error *error);
int etcd_revoke(uint64_t lease, struct error *error);
