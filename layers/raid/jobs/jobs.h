/* jobs.h: the array's background work. */
#pragma once

#include "../repair/repair.h"

/* jobs.c */

/* Finds out what a crash or an outside write has left to do. Fails if a person must decide. */
int jobs_open(struct viola_node *node);

/* Starts the job that the array needs next. Does not wait. */
void jobs_start(struct viola_node *node);

/* scrub.c and rebuild.c */
int scrub_run(struct viola_node *node, struct viola_job *job);
int resync(struct viola_node *node, struct viola_job *job);
int rebuild_members(struct viola_node *node, struct viola_job *job);

/* listed.c */

/* Tries again to repair the blocks that are listed as lost or disputed. */
int repair_run(struct viola_node *node, struct viola_job *job);

/* Starts checking the blocks that members list as unverified, if there are any. Does not wait. */
void review_start(struct viola_node *node);
