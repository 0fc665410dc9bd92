/*
 * internal.h: what the files of the cluster share.
 *
 * Invariants:
 *  - `tenures` says what this host owns. `state` is only a copy that may lag, so every change in
 * etcd is conditional on what it was decided on, and on this host's own key.
 *  - A sink's key is given back only after its hierarchy has closed.
 */
#pragma once

#include "cluster/cluster.h"
#include "cluster/etcd.h"
#include "graph/core/ownership.h"

#define STATE "state/"
#define MEMBERS STATE "members/"
#define OWNERS STATE "owners/"
#define NOTES "notes/"

#define for_each_sink(sink, member)                                                                \
    for (const struct node_spec *(sink) = (member)->first_sink; (sink); (sink) = (sink)->next_sink)

#define for_each_hierarchy(first, checked)                                                         \
    for (const struct node_spec *(first) = (checked)->nodes;                                       \
         (first) < (checked)->nodes + (checked)->config.node_count; (first)++)                     \
        if ((first) == (first)->first_sink)

enum standing {
    NOT_HELD,
    FENCING, /* its last user may not be shut out yet */
    ACTIVE,
    HANDING_OVER,
    RESIGNED,
};

/* This host's hold on one sink, now or earlier. */
struct tenure {
    struct link link;
    uint64_t key, epoch;
    enum standing standing;
    bool has_user_key;
    uint64_t stuck_since, rest_end; /* it is left to others until the latter */
    unsigned stuck_count;
    struct error trouble; /* why it was given up */
};

struct cluster {
    struct cluster_settings settings;
    struct graph *graph;
    struct cluster_hooks cluster_hooks;
    const char *run_dir;
    config_follower *follow;

    uint64_t lease;
    uint64_t lease_end;   /* no other host can take anything before this time of lease_clock() */
    uint64_t joined;      /* the revision that created this host's key, or zero */
    struct error problem; /* why the lease is not being renewed */

    json_t *state;             /* the items in STATE, or NULL until they have been read */
    uint64_t state_lists;      /* how often that has been read whole */
    uint64_t applied, refused; /* revisions of the config */
    struct error refusal;
    struct list tenures;
    json_t *announced;

    bool needs_look, has_looked, is_stopping, has_left;
    size_t fibers;
    struct wait_queue stirred;
};

extern struct cluster cluster;

/* state.c. Only the first waits. */
void state_keep_current(void *unused);
struct key config_key(void);
struct key member_key(const char *host);
struct key owner_key(uint64_t sink_key);
struct key wish_key(uint64_t sink_key);
const json_t *state_item(struct key key);
const json_t *state_value(struct key key);

/* NULL if there is none. The second gives only a host that is there. */
const char *state_owner(uint64_t sink_key);
const char *state_wish(uint64_t sink_key);
bool state_has_other_hosts(void);
bool is_this_host(const char *host);

/* lease.c */
void lease_keep(void *unused);
void lease_lose(const char *reason);

/* One that takes effect only while this host is in the cluster as it is now. */
struct transaction lease_transaction(void);

/* notes.c: for the cluster hooks. */
int notes_confirm(void);
json_t *notes_load(const char *name);
int notes_save(const char *name, json_t *note, struct error *error);

/* restore.c */
void restore_watch(void *unused);
bool note_is_about_node(const char *name);

/* Deletes the notes about nodes if etcd has been restored. It precedes each use of one. May wait.
 */
int restore_check(struct error *error);

/* For a change to such a note: before the transaction, and with its revision. The second may wait.
 */
void restore_mark(struct transaction *transaction);
void restore_remember(uint64_t revision);

/* ownership.c. The first gives NULL for a sink that this host has never held. */
struct tenure *ownership_find(uint64_t sink_key);
enum standing standing_of(const struct node_spec *sink);
uint64_t ownership_epoch(const struct node_spec *spec, struct error *reason);
void ownership_end(const struct node_spec *member, enum standing how, const char *reason);
void ownership_resign(const struct viola_node *node, const char *reason);

/* These may wait. */
int ownership_take(const struct node_spec *member, uint64_t config_revision, struct error *error);
void ownership_adopt(void);
void ownership_give_back(void);

/* fence.c. Both may wait. */
int fence_last_user(const struct node_spec *sink, struct tenure *tenure, struct error *error);
void fence_waive(struct tenure *tenure);

/* ownership policy.c */
void policy_run(void *unused);

/* The name by which `status` shows the hierarchy. */
const char *hierarchy_name(const struct node_spec *member);
