/* operator.h: takes the daemon from one config to the next, by the steps that the manual gives. */
#pragma once

#include "sim/world.h"

/* Runs `violactl init` on the first config. May wait. */
int operator_initialize(struct error *error);

/* Tries once to apply the next config. Members that it drops are evacuated first, unless new disks
 * replace them. May wait. */
int operator_apply_next(void);

/* Runs `violactl accept` on the evacuated children of each node that is degraded for lack of
 * members. Returns whether there was one. May wait. */
bool operator_take_back(void);
