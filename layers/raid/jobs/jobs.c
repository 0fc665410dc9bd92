/*
 * jobs.c: starts the job that the array needs next, at open and when its members change.
 *
 * The resync comes first, since a rebuild would copy what a crash has torn.
 */
#include "jobs.h"

static int resync_run(struct viola_node *node, struct viola_job *job)
{
    if (resync(node, job) == 0)
        jobs_start(node);
    return 0;
}

static int rebuild_run(struct viola_node *node, struct viola_job *job)
{
    if (rebuild_members(node, job) == 0)
        jobs_start(node);
    return 0;
}

void jobs_start(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    report_health(node);
    if (viola_is_read_only(node) || (raid->needs_resync && !can_resync(raid)))
        return;
    if (raid->needs_resync)
        viola_job_start(node, "resync", resync_run);
    else if (raid->rebuilding)
        viola_job_start(node, "rebuild", rebuild_run);
    else if (raid->lost_blocks || raid->disputed_blocks)
        viola_job_start(node, "repair", repair_run);
    if (!raid->needs_resync)
        review_start(node);
}

/* Members without a label can be written without the array, for instance by mounting one alone. */
static void look_for_outside_writes(struct viola_node *node)
{
    struct raid *raid = viola_state(node);

    if (!viola_given(node, "metadata") || !has_redundancy(raid))
        return;
    for (size_t i = 0; i < viola_child_count(node); i++) {
        enum viola_change change = viola_check_child(node, i);

        if (change != VIOLA_CHANGED && change != VIOLA_ROLLED_BACK)
            continue;
        viola_log(node, "'%s' has been changed without the array, so the members are compared",
                  viola_child_name(viola_child(node, i)));
        raid->was_changed_outside = true;
    }
    if (!raid->was_changed_outside)
        viola_watch(node);
}

int jobs_open(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t offset, length, doubt = viola_doubt(node, &offset, &length);

    lost_count(node);
    viola_scrub_load(node, &raid->damaged, scrub_run);
    raid->known_damage = raid->damaged;
    raid->needs_resync = doubt && members_may_differ(node);
    raid->bytes_in_doubt = raid->needs_resync ? doubt : 0;
    if (raid->needs_resync && !can_resync(raid)) {
        raid->is_accepted = viola_is_accepted(node);
        if (!raid->is_accepted)
            return viola_fail(node, -VIOLA_UNDECIDED,
                              "it crashed with 'journal = no' and lacks a member, so data near the "
                              "last writes may be wrong; bring the member back, or take that risk "
                              "by 'violactl accept %s'",
                              viola_name(node));
    }
    if (viola_is_read_only(node))
        return 0;

    int err = doubt && !raid->needs_resync ? viola_resolve_doubt(node, UINT64_MAX) : 0;
    if (!err && raid->parity)
        err = note_unrecorded(node, !raid->is_journalled || raid->needs_resync);
    look_for_outside_writes(node);
    if (!err && raid->was_changed_outside)
        viola_job_start(node, "scrub", scrub_run);
    return err;
}
