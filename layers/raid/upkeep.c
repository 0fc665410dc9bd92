/*
 * upkeep.c: which job the array needs, and what the operator is told.
 *
 * Doubt is settled first, since a rebuild would copy what a crash has torn. Recorded writes leave
 * nothing to settle. So the store remembers whether any writes in doubt may have had no record.
 */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "raid.h"

#define UNRECORDED "unrecorded"
#define RETRY_INTERVAL VIOLA_SECOND

#define MOST_SUGGESTED 4 /* members, in advice */

static void report_disputes(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    const char *name = viola_name(node);
    char choices[MOST_SUGGESTED * 180] = "";
    size_t length = 0, count = 0;

    viola_for_each_bit (slot, raid->present) {
        struct viola_member_info info;

        if (raid->slots[slot].disputed_blocks && viola_member_info(node, slot, &info) &&
            count < MOST_SUGGESTED && length < sizeof(choices))
            length += (size_t)snprintf(choices + length, sizeof(choices) - length,
                                       "%s: violactl distrust %s %s", count++ ? "; or" : "", name,
                                       info.name);
    }
    viola_set_degraded(node, "its members disagree about some blocks, and nothing shows which is "
                             "right");
    viola_set_advice(node, "reads of those blocks fail until they are written, or you choose",
                     "list them: violactl disputes %s; then write them again from a backup, or "
                     "name the member that is wrong%s",
                     name, choices);
}

void upkeep_report(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    if (raid->heeds_doubt && !can_settle_doubt(raid)) {
        viola_set_degraded(node,
                           "a member was lost before the resync had ended; restart the daemon, and "
                           "then decide by 'violactl accept %s'",
                           viola_name(node));
        viola_set_advice(node, "that member's data near the last writes cannot be read",
                         "bring the member back; or run: violactl restart; violactl accept %s",
                         viola_name(node));
    } else if (raid->disputed_blocks) {
        report_disputes(node);
    } else if (raid->lost_blocks) {
        viola_set_degraded(node,
                           "%" PRIu64 " blocks of its members are lost; 'violactl scrub %s' logs "
                           "the data that this costs",
                           raid->lost_blocks, viola_name(node));
        viola_set_advice(node, "those blocks have no redundancy, and some may not be readable",
                         "violactl scrub %s", viola_name(node));
    } else if (raid->known_damage) {
        viola_set_degraded(node, "its last scrub found %" PRIu64 " blocks beyond repair",
                           raid->known_damage);
        viola_set_advice(node, "reads of those blocks fail",
                         "write them again from a backup, then run: violactl scrub %s",
                         viola_name(node));
    } else
        viola_set_healthy(node);
}

bool upkeep_pause(struct viola_node *node, struct viola_job *job, const char *what, int err)
{
    viola_log(node, "the %s is held up, and will try again: %s", what, strerror(-err));
    return viola_job_sleep(job, RETRY_INTERVAL);
}

int upkeep_note_unrecorded(struct viola_node *node, bool is_possible)
{
    bool noted;
    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));

    if ((!err || err == -ENOENT) && noted == is_possible)
        return 0;
    return viola_save_object(node, UNRECORDED, &is_possible, sizeof(is_possible), VIOLA_DURABLE);
}

void upkeep_start(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    upkeep_report(node);
    if (viola_is_read_only(node) || (raid->heeds_doubt && !can_settle_doubt(raid)))
        return;
    if (raid->heeds_doubt)
        viola_job_start(node, "resync", resync_run);
    else if (rebuild_targets(raid))
        viola_job_start(node, "rebuild", rebuild_run);
    else if (raid->lost_blocks || raid->disputed_blocks)
        viola_job_start(node, "repair", repair_run);
    if (!raid->heeds_doubt)
        review_start(node);
}

static bool members_may_differ(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    bool noted;

    if (!raid->checks)
        return has_redundancy(raid);

    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));
    return err ? err != -ENOENT : noted;
}

/* The legs of a mirror in place can be mounted by themselves, for instance. */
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
        raid->was_written_around = true;
    }
    if (!raid->was_written_around)
        viola_watch(node);
}

int upkeep_open(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t offset, length, doubt = viola_doubt(node, &offset, &length);

    lost_count(node);
    viola_get_object(node, DAMAGED, &raid->damaged, sizeof(raid->damaged));
    raid->known_damage = raid->damaged;
    raid->heeds_doubt = doubt && members_may_differ(node);
    raid->bytes_in_doubt = raid->heeds_doubt ? doubt : 0;
    if (raid->heeds_doubt && !can_settle_doubt(raid)) {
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

    int err = doubt && !raid->heeds_doubt ? viola_resolve_doubt(node, UINT64_MAX) : 0;
    if (!err && raid->checks)
        err = upkeep_note_unrecorded(node, !raid->is_journalled || raid->heeds_doubt);
    look_for_outside_writes(node);
    /* The damage may have been overwritten since, or may have been a passing fault. */
    if (!err && (raid->known_damage || raid->was_written_around))
        err = viola_job_start(node, "scrub", scrub_run);
    return err;
}
