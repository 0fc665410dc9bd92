/* space.h: the life of a segment, and the accounting of what is live in it. */
#pragma once

#include "../stripe/image.h"

#define CLEANER_RESERVE 4 /* free segments that services cannot take */

int space_choose_geometry(struct viola_node *node, struct geometry *geometry);
bool space_geometry_is_possible(const struct geometry *geometry);
int space_load(struct log *log);

/* After recovery: gives each segment its state. */
void space_set_states(struct log *log);

/* Works out the capacity and the cleaner's thresholds, after the members have changed. */
void space_measure(struct log *log);
int space_resize(struct log *log);
uint64_t space_capacity(const struct log *log, uint64_t roles);
bool space_admits(const struct log *log, uint64_t growth, bool has_new_blocks);

/* Refreshes the figures of `status`. space_report_usage() does only the cheap ones. */
void space_report(struct log *log);
void space_report_usage(struct log *log);

/* Opens a free segment, which must exist. */
uint32_t space_take(struct log *log);
void space_close(struct log *log, uint32_t index);
void space_unhold(struct log *log, uint32_t index);
void space_add_live(struct log *log, uint32_t index, int64_t charges);

/* Frees the segments that have been emptied. May wait. */
int space_reclaim(struct log *log);

/* Adds to the usage of a service and of the log. `more` may be negative. */
void log_count_usage(struct log *log, uint16_t id, struct usage more);

/* Calls `visit` with the header of each stripe of a segment, for as long as the segment is in use.
 * `memory` has IMAGE_BYTES. */
int segment_walk(struct log *log, uint32_t index, void *memory,
                 int (*visit)(struct image *image, void *context), void *context);

/* A sweep whose units are the segments, and which skips those that are not in use. */
struct viola_sweep segment_sweep(struct log *log, struct viola_job *job);

/* Asks the services which blocks are live. `live` gets a mask for each record_number(). */
int stripe_find_live(struct log *log, const struct stripe *stripe, const char *records,
                     uint16_t *live);
