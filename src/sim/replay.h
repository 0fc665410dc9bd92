/* replay.h: the throughput and latency of a graph on modelled disks. */
#pragma once

#include <stdbool.h>

/* Whether --trace or --workload is among the arguments. */
bool replay_is_wanted(int count, char **arguments);

/* Returns the exit code. */
int replay_main(int count, char **arguments);
