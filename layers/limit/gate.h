/* gate.h: one rate, shared by weight. A zeroed gate lets everything pass. */
#pragma once

#include <viola/layer.h>

struct gate {
    uint64_t rate;  /* a second */
    uint64_t burst; /* nanoseconds of it that can be saved up */

    uint64_t paid_at; /* when all that has passed is paid for */
    uint64_t last_price;
    double level, previous_level;
    struct waiter *first;
};

/* One node's use of a gate, divided by its weight. */
struct account {
    double level;
};

void gate_set_rate(struct gate *gate, uint64_t rate, uint64_t burst);

/* Returns the nanoseconds that it has waited, which it does only while `*is_exempt` is false. */
uint64_t gate_pass(struct gate *gate, struct account *account, uint64_t amount, uint64_t weight,
                   const bool *is_exempt);

/* Has all that wait look again. */
void gate_stir(struct gate *gate);
