/* health.c: what `status` and `health` tell the operator about the array. */
#include <inttypes.h>
#include <stdio.h>

#include "raid.h"

#define MOST_SUGGESTED 4 /* members named in advice */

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

void report_health(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    if (raid->needs_resync && !can_resync(raid)) {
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
    } else {
        viola_report_damage(node, raid->known_damage);
    }
}
