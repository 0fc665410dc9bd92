/* members.c: the array's view of its members: which are in, in sync, or being rebuilt. */

#include "raid.h"

#define SEPARATORS " \t,"

/* Moves to the next name in a list, and returns its length. */
static size_t next_name(const char **list)
{
    *list += strspn(*list, SEPARATORS);
    return strcspn(*list, SEPARATORS);
}

static bool is_named(const char *name, const char *text, size_t length)
{
    return strlen(name) == length && memcmp(name, text, length) == 0;
}

static bool is_listed(const char *name, const char *list)
{
    for (size_t length; list && (length = next_name(&list)); list += length)
        if (is_named(name, list, length))
            return true;
    return false;
}

int members_check_names(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    const char *list = raid->write_mostly;

    for (size_t length; list && (length = next_name(&list)); list += length) {
        bool is_child = false;

        for (size_t i = 0; i < viola_child_count(node); i++)
            is_child |= is_named(viola_child_name(viola_child(node, i)), list, length);
        for (size_t i = raid->spare.first; i < raid->spare.first + raid->spare.count; i++)
            is_child |= is_named(viola_child_name(viola_child(node, i)), list, length);
        if (!is_child)
            return viola_fail(node, EINVAL, "write-mostly: '%.*s' is not in 'on' or 'spare'",
                              (int)length, list);
    }
    return 0;
}

void members_refresh(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t whole_roles = 0, leaving = 0;

    raid->present = raid->in = raid->whole = raid->write_mostly_slots = 0;
    raid->is_rotational = false;
    memset(raid->slots_of_role, 0, sizeof(raid->slots_of_role));
    for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
        struct viola_member_info info;

        if (!viola_member_info(node, slot, &info))
            continue;
        raid->present |= viola_bit(slot);
        raid->slots[slot].role = info.role;
        raid->slots[slot].tenure = info.tenure;
        if (!info.is_in)
            continue;
        raid->in |= viola_bit(slot);
        raid->slots_of_role[info.role] |= viola_bit(slot);
        raid->whole |= info.is_whole ? viola_bit(slot) : 0;
        whole_roles |= info.is_whole ? viola_bit(info.role) : 0;
        leaving |= info.is_leaving ? viola_bit(slot) : 0;
        raid->write_mostly_slots |= is_listed(info.name, raid->write_mostly) ? viola_bit(slot) : 0;
        raid->is_rotational |= viola_is_rotational(viola_member(node, slot));
    }
    raid->rebuilding = raid->in & ~raid->whole & ~leaving;
    raid->roles = viola_roles(node);
    raid->lacks_a_role = raid->roles & ~whole_roles;
}

uint64_t member_size(struct viola_node *node)
{
    return ((const struct raid *)viola_state(node))->member_bytes;
}

void lock_size(struct viola_node *node, struct viola_lock *lock)
{
    viola_lock(node, lock, UINT64_MAX - 1, 1, VIOLA_EXCLUSIVE);
}
