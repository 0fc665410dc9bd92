/* loss.h: what follows when a node fails or loses writes, and which nodes depend on it. */
#pragma once

#include "graph/core/node.h"

/* Makes the node fail all requests until it has been opened again. Does not wait. */
void node_break(struct viola_node *node, const char *format, ...) PRINTF(2);

/* Tells the open stores at and above the node that its unflushed writes are lost. Does not wait. */
void node_lose_unflushed(struct viola_node *node);

/* Tells the closed stores above the node, whose tails may be left from a crash. May wait. */
int node_void_tails_above(const struct viola_node *node, struct error *error);

/* Records that the node's store has opened without writes that it had taken. May wait. */
int node_record_loss(struct viola_node *node);

/* Returns how often the node's clients have lost writes. */
uint64_t node_count_losses(const struct viola_node *node);

/* Whether a flush has failed, or a node has broken, at or beneath the node. */
bool node_has_lost_writes(const struct viola_node *node);

/* Whether the node, or one that it depends on, is to be reopened because of lost writes. */
bool node_must_reopen(const struct viola_node *node);

/* A node is written off while no parent needs its data, as when an array has dropped it. This call
 * also applies to the nodes beneath, as far as no other parent uses them. */
void node_write_off(struct viola_node *node, bool is_written_off);

/* Like node_write_off(), but leaves the nodes beneath alone. */
void node_set_written_off(struct viola_node *node, bool is_written_off);

/* Lets flushes of the sink succeed again, once nothing depends on the writes that it has lost. */
void node_forget_failed_flush(struct viola_node *sink);
