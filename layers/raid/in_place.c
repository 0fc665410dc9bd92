/*
 * in_place.c: a mirror with `metadata = NODE`, which serves the existing bytes of its first child.
 *
 * Every stripe of such a mirror is in use. So new space, at `init` or after growing, is marked as
 * stale on all members but one before clients can see it.
 */
#include <inttypes.h>

#include "stripe/stripe.h"

#define MIRRORED "mirrored"

static int extend(struct viola_node *node, uint64_t slots, uint64_t from, uint64_t to)
{
    int err = 0;

    viola_for_each_bit (slot, slots)
        err = err ? err : viola_mark_stale(node, slot, from, to - from);
    return err ? err : viola_save_object(node, MIRRORED, &to, sizeof(to), 0);
}

int in_place_format(struct viola_node *node)
{
    const struct viola_child *first = viola_child(node, 0);
    size_t count = viola_child_count(node);

    for (size_t i = 1; i < count; i++) {
        const struct viola_child *leg = viola_child(node, i);

        if (viola_size(leg) < viola_size(first))
            return viola_fail(
                node, ENOSPC, "'%s' is too small: it has %" PRIu64 " bytes, and '%s' has %" PRIu64,
                viola_child_name(leg), viola_size(leg), viola_child_name(first), viola_size(first));
    }
    return extend(node, viola_bit(count) - 2, 0, viola_size(first));
}

static int first_slot(struct viola_node *node)
{
    return viola_find_member(node, viola_child_name(viola_child(node, 0)));
}

int in_place_follow_size(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t size = viola_common_size(node), mirrored;
    struct viola_lock lock;

    lock_size(node, &lock);
    int err = viola_get_object(node, MIRRORED, &mirrored, sizeof(mirrored));
    if (!err && size > mirrored && raid->whole && !viola_is_read_only(node)) {
        int first = first_slot(node);
        uint64_t sources = first >= 0 && (raid->whole & viola_bit((size_t)first))
                               ? viola_bit((size_t)first)
                               : raid->whole;

        err = extend(node, raid->present & ~viola_bit(viola_lowest_bit(sources)), mirrored, size);
        err = err ? err : viola_sync(node);
        mirrored = size;
        members_refresh(node);
    }
    if (!err)
        raid->member_bytes = viola_min(size, mirrored);
    viola_unlock(node, &lock);
    return err;
}

int in_place_leave(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    int slot = first_slot(node);

    if (!raid->is_in_place ||
        (slot >= 0 && (raid->whole & viola_bit((size_t)slot)) &&
         lost_find(node, (size_t)slot, &(uint64_t){0}, raid->member_bytes) == -ENOENT))
        return 0;
    return viola_fail(node, EBUSY, "its first child '%s' does not have all of the data",
                      viola_child_name(viola_child(node, 0)));
}
