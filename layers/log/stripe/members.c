/* members.c: which members hold each role, and which of them have current data. */
#include "stripe.h"

void members_refresh(struct log *log)
{
    struct members *members = &log->members;
    struct viola_member_info info;

    *members = (struct members){0};
    for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        if (!viola_member_info(log->node, slot, &info) || info.role >= MOST_ROLES)
            continue;
        members->retired |= info.is_retired ? (uint16_t)viola_bit(info.role) : 0;
        members->slots_of_role[info.role] |= info.is_in ? viola_bit(slot) : 0;
        members->rebuilding |= info.is_in && !info.is_whole ? viola_bit(slot) : 0;
    }
    members->roles = (uint16_t)(viola_roles(log->node) & ~(uint64_t)members->retired);
}

int member_with(struct log *log, unsigned role, uint64_t position, uint64_t rows)
{
    viola_for_each_bit (slot, log->members.slots_of_role[role])
        if (viola_is_stale(log->node, slot, position * BLOCK_BYTES, rows * BLOCK_BYTES) == 0)
            return (int)slot;
    return VIOLA_GONE;
}
