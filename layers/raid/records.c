/*
 * records.c: keeping the journal's records of parity updates from doing harm in recovery.
 *
 * Recovery repeats recorded writes, so it leaves nothing to resync after them. An object in the
 * store says whether any writes in doubt may have had no record.
 */
#include "raid.h"

#define UNRECORDED "unrecorded"

int forget_records_before(struct viola_node *node, uint64_t moment)
{
    struct raid *raid = viola_state(node);
    uint64_t now = raid->clock;

    if (moment <= raid->forgotten_at)
        return 0;

    int err = viola_sync(node);
    if (!err && raid->is_journalled)
        err = viola_forget_records(node);
    if (!err)
        raid->forgotten_at = viola_max(raid->forgotten_at, now);
    return err;
}

int note_unrecorded(struct viola_node *node, bool is_possible)
{
    bool noted;
    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));

    if ((!err || err == -ENOENT) && noted == is_possible)
        return 0;
    return viola_save_object(node, UNRECORDED, &is_possible, sizeof(is_possible), VIOLA_DURABLE);
}

bool members_may_differ(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    bool noted;

    if (!raid->parity)
        return has_redundancy(raid);

    int err = viola_get_object(node, UNRECORDED, &noted, sizeof(noted));
    return err ? err != -ENOENT : noted;
}
