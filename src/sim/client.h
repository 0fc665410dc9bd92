/* client.h: the workload of one life, which is one run of the daemon. */
#pragma once

#include "sim/world.h"

/* Once in a seed, when the graph is whole. */
void clients_find_volumes(void);
bool clients_have_volumes(void);

/* Makes the requests that `fate` plans for this life. */
void clients_run(void);

/* Reads all that the model covers. */
void clients_verify(void);
void clients_note_clean_stop(void);

/* In the simulator's own process, once the daemon has gone. */
void clients_end_life(bool is_power_cut);
