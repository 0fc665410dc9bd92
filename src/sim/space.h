/* space.h: when a thin layer may run out of space, and whether it gives all of it back. */
#pragma once

#include "sim/world.h"

/* False while the clients cannot have filled the node. Once true, it stays true for the seed. */
bool space_may_run_out(const struct node_spec *spec);

/* Deletes or trims everything, and ends the life if space stays in use. It is a seed's last act. */
void space_check_for_leaks(void);
