/* members.c: who is in, who has a cell, and who can be believed. */
#include <string.h>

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
    uint64_t whole_roles = 0;

    raid->present = raid->in = raid->whole = raid->leaving = raid->avoided = 0;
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
        raid->leaving |= info.is_leaving ? viola_bit(slot) : 0;
        raid->avoided |= is_listed(info.name, raid->write_mostly) ? viola_bit(slot) : 0;
        raid->is_rotational |= viola_is_rotational(viola_member(node, slot));
    }
    raid->roles = viola_roles(node);
    raid->lacks_a_role = raid->roles & ~whole_roles;
}

size_t band_holders(const struct band *band, uint64_t cells, struct holder *holders)
{
    const struct raid *raid = band->raid;
    size_t count = 0;

    for (unsigned row = 0; row < raid->layout->rows; row++) {
        uint64_t offset = band->stripe * raid->depth + row * raid->chunk + band->column;

        viola_for_each_bit (cell, cells) {
            uint64_t roles = raid->layout->place(&raid->shape, band->stripe, (unsigned)cell, row);

            viola_for_each_bit (role, roles & raid->roles)
                viola_for_each_bit (slot, raid->slots_of_role[role])
                    holders[count++] = (struct holder){offset, raid->slots[slot].tenure,
                                                       (uint8_t)slot, (uint8_t)cell};
        }
    }
    return count;
}

enum standing holder_standing(struct viola_node *node, const struct holder *holder, uint64_t length)
{
    uint64_t end = holder->offset + length;
    int stale = viola_is_stale(node, holder->slot, holder->offset, length);

    if (stale)
        return stale < 0 ? HOLDER_LOST : HOLDER_STALE;
    if (only_lost_find(node, holder->slot, &(uint64_t){holder->offset}, end) != -ENOENT)
        return HOLDER_LOST;

    int err = disputed_find(node, holder->slot, &(uint64_t){holder->offset}, end);
    return err == -ENOENT ? HOLDER_SOUND : err ? HOLDER_LOST : HOLDER_DISPUTED;
}

bool holder_is_unverified(struct viola_node *node, const struct holder *holder, uint64_t length)
{
    return viola_child_is_unverified(viola_member(node, holder->slot), holder->offset, length) != 0;
}

int holder_submit(struct viola_node *node, const struct holder *holder, enum viola_op op,
                  uint32_t flags, void *data, uint64_t length)
{
    struct raid *raid = viola_state(node);

    if (!(raid->present & viola_bit(holder->slot)) ||
        raid->slots[holder->slot].tenure != holder->tenure)
        return VIOLA_GONE;

    int err = viola_submit(viola_member(node, holder->slot),
                           &(struct viola_request){op, flags, holder->offset, length, data});
    raid->refusals += op == VIOLA_WRITE && is_refusal(err);
    return err;
}
