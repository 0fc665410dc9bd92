/* members.c: which members hold each role, how large they are, and which of them have current data.
 */
#include "stripe.h"

/* A crash could undo what the members have gained, and then the stripes that use it, also those in
 * the hardened buffer, would lack a fragment. */
static void hold_back_gains(struct members *members, const struct members *before)
{
    members->roles &= before->roles;
    members->extra = before->extra;
    members->extra_parity = before->extra_parity;
    viola_for_each_bit (role, members->roles)
        members->segments_of_role[role] =
            (uint32_t)viola_min(members->segments_of_role[role], before->segments_of_role[role]);
}

uint64_t members_lost_extra(const struct log *log)
{
    uint64_t lost = log->members.extra & ~log->members.whole;

    return lost ? viola_bit(viola_lowest_bit(lost)) : 0;
}

void members_refresh(struct log *log)
{
    struct members *members = &log->members, before = *members;
    struct viola_member_info info;

    *members = (struct members){.roles = viola_roles(log->node) & (viola_bit(MOST_ROLES) - 1)};
    memset(members->segments_of_role, 0xff, sizeof(members->segments_of_role));
    for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        if (!viola_member_info(log->node, slot, &info) || info.role >= MOST_ROLES)
            continue;

        uint32_t *segments = &members->segments_of_role[info.role];
        *segments =
            (uint32_t)viola_min(*segments, viola_min(info.size / BLOCK_BYTES, MOST_POSITIONS) /
                                               log->geometry.segment_rows);
        members->retired |= info.is_retired ? viola_bit(info.role) : 0;
        members->extra |= info.is_extra ? viola_bit(info.role) : 0;
        members->whole |= info.is_whole ? viola_bit(info.role) : 0;
        members->slots_of_role[info.role] |= info.is_in ? viola_bit(slot) : 0;
        members->rebuilding |= info.is_in && !info.is_whole ? viola_bit(slot) : 0;
    }

    uint64_t redundancy = viola_redundancy(log->node);
    uint64_t lost = members->roles & ~members->whole & ~members_lost_extra(log);
    uint64_t survives = redundancy - viola_min(redundancy, viola_count_bits(lost));
    members->extra_parity = (unsigned)viola_min(redundancy + 1, MOST_PARITY);
    if (log->is_open && !viola_members_are_saved(log->node)) {
        hold_back_gains(members, &before);
        survives = viola_min(survives, log->survives);
    }
    log->survives = survives;
}

uint64_t members_with_segment(const struct log *log, uint64_t index)
{
    uint64_t roles = 0;

    viola_for_each_bit (role, log->members.roles)
        roles |= index < log->members.segments_of_role[role] ? viola_bit(role) : 0;
    return roles;
}

int member_with(struct log *log, unsigned role, uint64_t position, uint64_t rows)
{
    viola_for_each_bit (slot, log->members.slots_of_role[role])
        if (viola_is_stale(log->node, slot, position * BLOCK_BYTES, rows * BLOCK_BYTES) == 0)
            return (int)slot;
    return VIOLA_GONE;
}
