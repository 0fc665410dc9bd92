/*
 * reshape.c: rewriting each segment that does not have its wanted shape.
 *
 * That one step spreads the data over a new member, empties a retired one, and changes the parity.
 * A role is given up, and the redundancy is raised, only once no segment stands against it.
 */
#include <stdio.h>

#include "../core/cleaner.h"
#include "../core/lending.h"
#include "../core/staging.h"
#include "jobs.h"

int evacuate_member(struct log *log, const char *name)
{
    struct viola_node *node = log->node;
    struct viola_member_info member;
    int slot = viola_find_member(node, name);
    char action[VIOLA_MAX_GIVEN_NAME + 32];

    if (slot < 0 || !viola_member_info(node, (size_t)slot, &member))
        return -ENOENT;
    /* The member may have been taken back and written while it was being released. */
    if (log->releasing & viola_bit(member.role) && !member.is_retired)
        return viola_fail(node, EBUSY, "it is taking '%s' back; 'violactl wait %s' waits for that",
                          name, viola_name(node));

    struct shape asked = space_asked_target(log);
    snprintf(action, sizeof(action), "it cannot do without '%s'", name);
    int err = member.is_retired
                  ? 0
                  : space_check_target(
                        log, shape_of(shape_roles(asked) & ~viola_bit(member.role), asked.parity),
                        action);
    return err ? err : viola_retire_member(node, (size_t)slot);
}

/* What the misshapen segments stand against. Emptied ones count, since a read or a recovery may
 * still need them. */
struct obstacles {
    uint64_t roles;
    unsigned least_parity;
    uint32_t count, stuck;
};

static struct obstacles find_obstacles(const struct log *log)
{
    struct obstacles found = {.least_parity = log->space.target.parity};

    for (uint32_t index = 0; index < log->space.count; index++) {
        const struct segment *segment = &log->space.segments[index];

        if (!segment_is_misshapen(segment))
            continue;
        found.roles |= shape_roles(segment->shape);
        found.least_parity = (unsigned)viola_min(found.least_parity, segment->shape.parity);
        found.count++;
        found.stuck += segment->is_stuck && segment->state == SEGMENT_CLOSED;
    }
    return found;
}

/* The roles that the target does without. */
static uint64_t leaving_roles(const struct log *log)
{
    return log->members.roles & ~shape_roles(log->space.target);
}

static bool has_work(const struct log *log)
{
    return find_obstacles(log).count || leaving_roles(log) || lending_has_work(log) ||
           viola_redundancy(log->node) < log->space.target.parity;
}

static int release(struct log *log, unsigned role)
{
    struct viola_member_info member;
    size_t slot = 0;

    while (slot < VIOLA_MAX_MEMBERS && !(viola_member_info(log->node, slot, &member) &&
                                         member.role == role && member.is_retired))
        slot++;
    if (slot == VIOLA_MAX_MEMBERS)
        return 0;
    log->releasing = viola_bit(role);
    int err = viola_release_member(log->node, slot);
    log->releasing = 0;
    if (!err)
        viola_log(log->node, "'%s' is empty, and can leave the config", member.name);
    return err == -ECANCELED ? 0 : err;
}

/* Takes one step that no segment stands against any more. Returns -ENOENT if there is none. */
static int conclude(struct log *log)
{
    struct obstacles obstacles = find_obstacles(log);
    uint64_t empty = leaving_roles(log) & ~obstacles.roles;

    if (viola_is_recalling(log->node))
        return -ENOENT;
    if (empty)
        return release(log, viola_lowest_bit(empty));
    if (obstacles.least_parity <= viola_redundancy(log->node))
        return -ENOENT;

    int err = viola_set_redundancy(log->node, obstacles.least_parity);
    if (!err)
        viola_log(log->node, "all of its data has a parity of %u now", obstacles.least_parity);
    return err;
}

static bool is_misshapen(const struct log *log, const struct segment *segment)
{
    return segment_is_misshapen(segment);
}

/* Returns -EAGAIN if the job has to wait for the cleaner or a read, and -ENOENT if only segments
 * are left that cannot be read. */
static int reshape_data(struct rewrite *rewrite)
{
    struct log *log = rewrite->log;
    int err = staging_follow_target(log);

    if (err || (err = rewrite_step(rewrite)) != -ENOENT)
        return err;
    /* The hot segments close once their stripes are replayed. */
    if ((err = log_replay_all(log)) || (err = space_reclaim(log)) ||
        (err = conclude(log)) != -ENOENT)
        return err;

    struct obstacles obstacles = find_obstacles(log);
    if (obstacles.count && obstacles.count == obstacles.stuck)
        return -ENOENT;
    for (uint32_t index = 0; index < log->space.count; index++)
        if (segment_can_be_drained(&log->space.segments[index]) &&
            segment_is_misshapen(&log->space.segments[index]))
            return 0;
    return obstacles.count ? -EAGAIN : 0;
}

/* Neither the map nor the data holds the other up, since each may free the space that the other
 * needs. */
static int take_step(struct rewrite *rewrite, struct viola_job *job)
{
    int map_err = lending_reshape(rewrite->log, job);
    uint64_t before = rewrite->log->to_reshape;
    int err = reshape_data(rewrite);

    if (map_err == -ENOENT || (err && err != -EAGAIN && err != -ENOENT))
        return err;
    return !err && rewrite->log->to_reshape < before ? 0 : map_err;
}

static int reshape_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    struct rewrite rewrite = {log, is_misshapen};

    for (uint64_t total = 0; has_work(log);) {
        total = viola_max(total, log->to_reshape);
        if (!viola_job_progress(job, total - log->to_reshape, total))
            return 0;

        int err = take_step(&rewrite, job);
        if (err == -ENOENT) {
            viola_log(node,
                      "some data cannot be read, and keeps its shape; 'violactl scrub %s' names it",
                      viola_name(node));
            return -EIO;
        }
        if (err && err != -EAGAIN && !viola_job_must_stop(job))
            viola_log(node, "the reshape job is held up, and will try again: %s", strerror(-err));
        /* While the cleaner runs, the next step waits for its turn anyway. */
        if (err && !(err == -EAGAIN && log->cleaner.is_running) &&
            !viola_job_sleep(job, RETRY_INTERVAL))
            return 0;
    }
    return 0;
}

void reshape_start(struct log *log)
{
    if (!viola_is_read_only(log->node) && log->is_upgraded && has_work(log))
        viola_job_start(log->node, "reshape", reshape_run);
}

void reshape_retarget(struct log *log)
{
    members_refresh(log);
    space_measure(log);
    space_report_health(log);
    cleaner_retry_stuck(log);
    cleaner_wake(log);
    viola_wake(&log->staging.room);
    reshape_start(log);
}
