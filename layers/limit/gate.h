/* gate.h: one rate, shared by weight. A zeroed gate lets everything pass. */
#pragma once

#include <viola/layer.h>

struct gate {
    uint64_t rate;  /* units a second */
    uint64_t burst; /* nanoseconds of the rate that can be saved up */

    uint64_t paid_at; /* when all that has passed is paid for */
    uint64_t last_cost;
    double virtual_time, previous_time;
    struct waiter *first;
};

void gate_set_rate(struct gate *gate, uint64_t rate, uint64_t burst);

/* Waits for the account's turn, or until `*is_exempt` is true. Returns the nanoseconds waited.
 * An account is one node's use of the gate divided by its weight, which is its virtual time. */
uint64_t gate_pass(struct gate *gate, double *account, uint64_t amount, uint64_t weight,
                   const bool *is_exempt);

/* Wakes all waiters, so that they check their conditions again. */
void gate_wake(struct gate *gate);
