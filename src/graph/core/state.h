/* state.h: where a node is in its life. Only the functions of state.c change that. */
#pragma once

#include "base/util.h"

struct viola_node;

/*
 * CLOSED -> OPENING -> OPEN -> CLOSING -> CLOSED, or from OPENING back to CLOSED on a failure.
 * A node that a change is about to take out passes from OPEN to LEAVING, and back if it stays.
 */
enum life_phase {
    LIFE_CLOSED,
    LIFE_OPENING, /* or being formatted */
    LIFE_OPEN,    /* from here on, the node takes requests */
    LIFE_LEAVING, /* the layer's `leave` has been called */
    LIFE_CLOSING, /* the node's jobs must stop, and its last flush follows */
};

/* Why an open node must be closed and opened again. A later cause outranks an earlier one. */
enum reopen_cause {
    REOPEN_NOT_NEEDED,
    REOPEN_REQUESTED,   /* by the layer; the node still serves */
    REOPEN_LOST_WRITES, /* a sink has lost writes that no parent needs; it fails all requests */
    REOPEN_BROKEN,      /* the node fails all requests, and its parents may have lost writes */
};

struct node_life {
    enum life_phase phase;
    enum reopen_cause reopen;
    int open_error;     /* of the last attempt to open */
    uint64_t opened_at; /* by viola_now() */
    uint64_t epoch;     /* in a cluster, the one under which the node was opened */
};

/* What the operator is told: that the node is open, or why it is not. */
enum condition {
    NODE_MISSING,
    NODE_BLANK,
    NODE_LOCKED,
    NODE_STANDBY,
    NODE_FAILED,
    NODE_OPEN,
};

enum condition node_condition(const struct viola_node *node);

/* Whether the node is closed, and waits for `violactl accept`. */
bool node_is_undecided(const struct viola_node *node);

/* Gives the node its child's reason for being closed, and returns the matching error. */
int node_fail_for_child(struct viola_node *node, const struct viola_node *child);

/* The transitions. None of them waits. */
void node_mark_opening(struct viola_node *node);
void node_mark_open(struct viola_node *node);
void node_mark_leaving(struct viola_node *node, bool is_leaving);
void node_mark_closing(struct viola_node *node);
void node_mark_closed(struct viola_node *node, int open_error);
void node_schedule_reopen(struct viola_node *node, enum reopen_cause cause);
