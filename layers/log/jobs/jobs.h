/* jobs.h: the background jobs that repair the log's members or empty them. */
#pragma once

#include "../log.h"

int rebuild_run(struct viola_node *node, struct viola_job *job);
int scrub_run(struct viola_node *node, struct viola_job *job);
int evacuate_run(struct viola_node *node, struct viola_job *job);

/* Retires the named member if the others can take its data. That starts evacuate_run(). */
int evacuate_member(struct log *log, const char *name);

/* Starts a job if a member lists blocks as unverified. Does not wait. */
void verify_start(struct log *log);
