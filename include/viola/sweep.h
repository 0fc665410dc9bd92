/*
 * viola/sweep.h: the loops of scrub, resync and rebuild jobs, for a layer with a store.
 *
 * A sweep goes over the members' offsets in order. The engine finds the ranges, paces the job,
 * reports progress, stops, retries and records what is done. The layer supplies the step. Each loop
 * may wait, and returns -ECANCELED if the job must return before the end.
 */
#ifndef VIOLA_SWEEP_H
#define VIOLA_SWEEP_H

#include <viola/job.h>
#include <viola/member.h>

/* A layer can put this first in a structure of its own, to give its callbacks more state. */
struct viola_sweep {
    struct viola_node *node;
    struct viola_job *job;
    uint64_t unit; /* the bytes of a member in one stripe, segment or block */

    /* Returns how many bytes of each member the layer uses now. */
    uint64_t (*size)(struct viola_node *node);
    /* Optional. Returns 1 if unit number `first` is in use, 0 if not, or an error. Lowers `end` so
     * that the answer holds for all units before it. The sweep skips units that are not in use. */
    int (*is_used)(struct viola_node *node, uint64_t first, uint64_t *end);
    /* Does a few milliseconds of work from `offset` toward `end`, and moves `offset` past it. */
    int (*step)(struct viola_sweep *sweep);
    /* Optional. Runs before the first step for each member of a rebuild. */
    int (*begin)(struct viola_sweep *sweep);
    /* Optional. A rebuild calls this in place of viola_mark_current(). */
    int (*mark)(struct viola_sweep *sweep, uint64_t offset, uint64_t length);
    /* Optional. Runs after the last step of a scrub or a resync. */
    int (*finish)(struct viola_sweep *sweep);

    /* The engine sets the rest. `slot` and `member` are those of the member being rebuilt. */
    uint64_t offset, end;
    size_t slot;
    struct viola_member_info member;
    uint64_t reserved[8];
};

/* Zeroes `damaged`, scrubs the metadata, and sweeps all units in use. The steps add the blocks that
 * they cannot repair to `damaged`, which is saved at the end. The first error ends the scrub. */
VIOLA_API int viola_scrub(struct viola_sweep *sweep, uint64_t *damaged);

/* For `open`. Loads the count that the last scrub saved. Unless that is zero, starts the job
 * `scrub` again, since the damage may have been overwritten or may have been a passing fault. May
 * wait. */
VIOLA_API void viola_scrub_load(struct viola_node *node, uint64_t *damaged,
                                int (*run)(struct viola_node *node, struct viola_job *job));

/* Reports the node as degraded by that many blocks beyond repair, or as healthy if there are none.
 */
VIOLA_API void viola_report_damage(struct viola_node *node, uint64_t damaged);

/* Sweeps the ranges in doubt and resolves them, until none is left. Keeps `bytes_in_doubt` current.
 * After an error other than -ECANCELED it logs, waits a second and tries again. */
VIOLA_API int viola_resync(struct viola_sweep *sweep, uint64_t *bytes_in_doubt);

/* Sweeps the stale ranges of each member in the mask `slots` and marks them as current, until the
 * layer's `members_changed` has emptied the mask. A callback that returns VIOLA_GONE or -EAGAIN
 * starts the member anew. After another error it logs, waits a second and tries again. */
VIOLA_API int viola_rebuild(struct viola_sweep *sweep, const uint64_t *slots);

#endif
