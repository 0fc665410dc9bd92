/*
 * store_hooks.h: what the graph asks of a node's store. src/store implements it.
 *
 * Those that return an int may wait. Opening, formatting and updating leave a reason in the node.
 */
#pragma once

#include "base/json.h"
#include "graph/core/node.h"

/* Formats the children unless they are this node's already. */
int store_init(struct viola_node *node);

/* Checks the labels, recovers, and sets `node->store` and the windows of the edges. */
int store_open(struct viola_node *node);

/* Takes in children that have grown. */
int store_update(struct viola_node *node);

/* `is_flushed` tells whether the layer has written out all that it held. */
int store_close(struct viola_node *node, bool is_flushed);

/* The next opening is to be as after a power cut. */
void store_distrust_tail(struct viola_node *node, bool has_clients_lost);

/* The same for as long as no client relies on the node. */
void store_suspend_tail(struct viola_node *node, bool is_suspended);

/* The same for a closed node, by name. With a `member`, only that has lost writes, and the node may
 * do without it. May wait. */
int store_void(const char *node, const char *member, struct error *error);

bool store_has_tail(const struct viola_node *node);

/* The graph's shape stands: the labels are to record it, and the members to follow it. */
void store_settle(struct viola_node *node);

/* The store's part of a flush of the node. */
int store_flush(struct viola_node *node);

/* Before a write or a flush is acknowledged: waits until state-dir knows which members lack it. */
int store_await_note(struct viola_node *node);

/* A layer's request to a member that may be out. */
int store_guard(struct viola_child *edge, const struct viola_request *request);

/* `violactl accept NODE MEMBER` on an open node, with the member's name. */
int store_accept(struct viola_node *node, const char *name);

/* False for the edge to a child that is no member, or is out. */
bool store_relies_on(const struct viola_child *edge);
void store_write_off_members(struct viola_node *node);

/* The edges to nodes that it uses though they are no longer its children. NULL past the last. */
struct viola_child *store_guest(const struct viola_node *node, size_t index);

bool store_awaits_members(const struct viola_node *node);
bool store_is_degraded(const struct viola_node *node);
uint64_t store_whole_roles(const struct viola_node *node);
bool store_is_rebuilding(const struct viola_node *node);

/* The size below which no child can become a member. */
uint64_t store_least_member(const struct viola_node *node);

void store_advise(const struct viola_node *node, struct error *risk, struct error *fix);

/* Both may be NULL. */
const char *store_problem(const struct viola_node *node);
json_t *store_describe_members(const struct viola_node *node);

/* The name in the label at the start of an open child, interned. NULL if there is none, or this
 * host knows another store by that name. May wait. */
const char *store_read_owner(struct viola_child *edge);

/* A hash of the UUID. */
uint64_t store_id(const struct viola_node *node);

json_t *store_describe(const struct viola_node *node);
