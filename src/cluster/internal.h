/*
 * internal.h: what the files of the cluster share.
 *
 * Invariants:
 *  - `ownerships` says what this host owns. `state` is only a copy of etcd, and may lag. So every
 *    change to etcd is a transaction that checks what the decision assumed, and this host's key.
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

#define STOPPING_WITHOUT_ETCD "it is stopping while etcd does not answer"

#define for_each_sink(sink, member)                                                                \
    for (const struct node_spec *(sink) = (member)->first_sink; (sink); (sink) = (sink)->next_sink)

#define for_each_hierarchy(first, checked)                                                         \
    for (const struct node_spec *(first) = (checked)->nodes;                                       \
         (first) < (checked)->nodes + (checked)->config.node_count; (first)++)                     \
        if ((first) == (first)->first_sink)

enum ownership_state {
    NOT_HELD,
    FENCING, /* taken, but the last host that used the sink may not be shut out yet */
    ACTIVE,
    HANDING_OVER, /* being closed in good order, for another host */
    RESIGNED,     /* given up after a failure, so the next owner must fence this host */
};

/* This host's ownership of one sink. The entry stays after the sink is given back. */
struct ownership {
    struct link link;
    uint64_t key, epoch;
    enum ownership_state state;
    bool has_user_key;     /* etcd names this host as the one to fence */
    uint64_t stuck_since;  /* since when the hierarchy has failed to open, or zero */
    unsigned stuck_count;  /* how often it has been given up for that reason */
    uint64_t back_off_end; /* until then the sink is left to other hosts */
    struct error end_reason;
};

struct cluster {
    struct cluster_settings settings;
    struct graph *graph;
    struct cluster_hooks hooks;
    const char *run_dir;
    config_follower *follow;

    uint64_t lease;
    uint64_t lease_end;   /* no other host can take anything before this time of lease_clock() */
    uint64_t joined;      /* the revision that created this host's key, or zero */
    struct error problem; /* why the lease is not being renewed */

    json_t *state;             /* the items in STATE, or NULL until they have been read */
    uint64_t state_lists;      /* how often all of STATE has been read */
    uint64_t applied, refused; /* revisions of the config */
    struct error refusal;
    struct list ownerships;
    json_t *announced; /* the value last written to this host's key */

    bool needs_review, has_reviewed, is_stopping, has_left;
    struct viola_group fibers;
    struct wait_queue changed;
};

extern struct cluster cluster;

/* state.c. Only state_keep_current(), which is a fiber, waits. */
void state_keep_current(void *unused);
struct key config_key(void);
struct key member_key(const char *host);
struct key owner_key(uint64_t sink_key);
struct key handover_key(uint64_t sink_key);
const json_t *state_item(struct key key);
const json_t *state_value(struct key key);

/* The host that owns the sink, or NULL. */
const char *state_owner(uint64_t sink_key);

/* The member that a `handover` has asked to take the sink, or NULL. */
const char *state_handover_target(uint64_t sink_key);

/* What a host reports about a hierarchy: a problem, JSON null if it serves, or NULL if nothing. */
json_t *state_report(const char *host, uint64_t sink_key);
bool state_has_other_hosts(void);
bool is_this_host(const char *host);

/* lease.c */
void lease_keep(void *unused);
void lease_lose(const char *reason);

/* A transaction that fails if this host has left the cluster meanwhile, even if it has rejoined. */
struct transaction lease_transaction(void);

/* notes.c: for the cluster hooks. */
int notes_confirm(void);
json_t *notes_load(const char *name);
int notes_save(const char *name, json_t *note, struct error *error);

/* restore.c */
void restore_watch(void *unused);
bool note_is_about_node(const char *name);

/* Deletes the notes about nodes if etcd has been restored. Call it before using one. May wait. */
int restore_check(struct error *error);

/* A change to a node's note adds the marker to its transaction, and then saves the revision in
 * state-dir. Saving may wait. */
void restore_mark(struct transaction *transaction);
void restore_remember(uint64_t revision);

/* ownership.c. ownership_find() gives NULL for a sink that this host has never held. */
struct ownership *ownership_find(uint64_t sink_key);
enum ownership_state ownership_state(const struct node_spec *sink);
uint64_t ownership_epoch(const struct node_spec *spec, struct error *reason);
void ownership_end(const struct node_spec *member, enum ownership_state how, const char *reason);
void ownership_resign(const struct viola_node *node, const char *reason);

/* These may wait. */
int ownership_take(const struct node_spec *member, uint64_t config_revision, struct error *error);
void ownership_adopt(void);
void ownership_give_back(void);

/* fence.c. Both may wait. */
int fence_last_user(const struct node_spec *sink, struct ownership *owned, struct error *error);
void fence_clear_user(struct ownership *owned);

/* policy.c */
void policy_run(void *unused);

/* The name by which `status` shows the hierarchy. */
const char *hierarchy_name(const struct node_spec *member);
