/*
 * hooks.h: what the rest of the engine calls in the store.
 *
 * The graph calls these through struct store_hooks, which describes them. Those that return an int
 * may wait.
 */
#pragma once

#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/io/request.h"

int store_init(struct viola_node *node);
int store_open(struct viola_node *node);
int store_update(struct viola_node *node);
void store_settle(struct viola_node *node);
int store_close(struct viola_node *node, bool is_flushed);
int store_flush(struct viola_node *node);
int store_await_record(struct viola_node *node);
int store_guard(struct viola_child *edge, const struct viola_request *request);
int node_answer_about_unverified(struct viola_node *node, const struct viola_request *request);
bool store_relies_on(const struct viola_child *edge);
struct viola_child *store_outgoing_member(const struct viola_node *node, size_t index);
const char *store_read_owner(struct viola_child *edge);
void store_mark_tail(struct viola_node *node, enum tail_mark mark);
int store_mark_loss(const char *node, const char *member, struct error *error);
uint64_t store_id(const struct viola_node *node);
bool store_is_degraded(const struct viola_node *node);
bool store_has_unreplaced_member(const struct viola_node *node);
bool store_is_rebuilding(const struct viola_node *node);
bool store_awaits_members(const struct viola_node *node);
const char *store_problem(const struct viola_node *node);
void store_advise(const struct viola_node *node, struct error *risk, struct error *fix);

/* The graph does not use the rest. */

/* Runs `violactl accept NODE MEMBER` on an open node. */
int store_accept(struct viola_node *node, const char *name);
void store_write_off_members(struct viola_node *node);
uint64_t store_whole_roles(const struct viola_node *node);

json_t *store_describe(const struct viola_node *node);

/* Returns NULL for a store whose members cannot change. */
json_t *store_describe_members(const struct viola_node *node);

/* Describes the open nodes and their members, for `opened` in struct last_good. Does not wait. */
json_t *graph_list_opened(const struct graph *graph);

/* Whether a child is still checking the ranges in doubt after a crash, and so may list more. */
bool child_is_settling(const struct viola_child *child);

/* Unlists the blocks of a child that hold its parent's store, which has checksums of its own. */
int child_unlist_store(struct viola_child *child);
