/* evacuate.c: emptying a retired member. It gets no new segments, and the cleaner moves the old. */
#include <inttypes.h>

#include "../core/cleaner.h"
#include "../core/staging.h"
#include "jobs.h"

#define SEGMENTS_PER_STEP 4

int evacuate_member(struct log *log, const char *name)
{
    struct viola_node *node = log->node;
    struct viola_member_info member;
    int slot = viola_find_member(node, name);

    if (slot < 0 || !viola_member_info(node, (size_t)slot, &member))
        return -ENOENT;
    if (log->is_releasing || (log->members.retired && !member.is_retired))
        return viola_fail(node, EBUSY, "it is emptying a child; 'violactl wait %s' waits for that",
                          viola_name(node));

    uint64_t others = log->members.roles & ~viola_bit(member.role);
    if (viola_count_bits(others) <= log->parity)
        return viola_fail(node, EBUSY, "with 'parity = %" PRIu64 "' it cannot do without '%s'",
                          log->parity, name);
    if (!member.is_retired && log->live > space_capacity(log, others))
        return viola_fail(node, ENOSPC,
                          "no space for what '%s' holds: the others lack %" PRIu64 " MiB", name,
                          viola_divide_up(log->live - space_capacity(log, others), VIOLA_MIB));
    return viola_retire_member(node, (size_t)slot);
}

/* Counts emptied segments too, since a read or a recovery may still need them. */
static uint32_t count_on_retired(const struct log *log, uint32_t *stuck)
{
    uint32_t count = 0;

    *stuck = 0;
    for (const struct segment *segment = log->space.segments;
         segment < log->space.segments + log->space.count; segment++) {
        bool counts = segment->state != SEGMENT_FREE && (segment->row.roles & log->members.retired);

        count += counts;
        *stuck += counts && segment->is_stuck && segment->state == SEGMENT_CLOSED;
    }
    return count;
}

static int release(struct log *log)
{
    struct viola_member_info member;
    size_t slot = 0;

    while (slot < VIOLA_MAX_MEMBERS &&
           !(viola_member_info(log->node, slot, &member) && member.is_retired))
        slot++;
    if (slot == VIOLA_MAX_MEMBERS)
        return 0;
    log->is_releasing = true;
    int err = viola_release_member(log->node, slot);
    log->is_releasing = false;
    if (!err)
        viola_log(log->node, "'%s' is empty, and can leave the config", member.name);
    return err == -ECANCELED ? 0 : err;
}

/* Has the cleaner move a few segments. Returns false if the job must stop. */
static bool move_some_segments(struct log *log, struct viola_job *job)
{
    log->cleaner.to_evacuate = SEGMENTS_PER_STEP;
    cleaner_wake(log);
    while (log->cleaner.to_evacuate || log->cleaner.is_running)
        if (!viola_job_sleep(job, RETRY_INTERVAL))
            return false;
    return true;
}

int evacuate_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);

    for (uint32_t most = 0, stuck; log->members.retired;) {
        int err = staging_follow_roles(log);

        if (err || (err = log_replay_all(log)))
            return err;

        uint32_t left = count_on_retired(log, &stuck);
        most = (uint32_t)viola_max(most, left);
        if (!left && (err = release(log)))
            return err;
        if (left && left == stuck)
            return viola_fail(node, EIO, "the data that is left on the child cannot be read");
        if ((left && !move_some_segments(log, job)) ||
            !viola_job_progress(job, (most - left) * log->segment, most * log->segment))
            return 0;
        /* After a step that freed nothing, wait for the cleaner or for a read to end. */
        if (log->members.retired && count_on_retired(log, &stuck) >= left &&
            !viola_job_sleep(job, RETRY_INTERVAL))
            return 0;
    }
    return 0;
}
