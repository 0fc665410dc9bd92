/* member_api.c: what a layer may ask about its members, and do to them. */
#include <string.h>

#include "store/journal/transaction.h"
#include "store/members/member.h"

bool viola_member_info(struct viola_node *node, size_t slot, struct viola_member_info *info)
{
    const struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !seat_has_role(&store->roster.seats[slot]))
        return false;

    const struct seat *seat = &store->roster.seats[slot];
    const struct candidate *candidate = store->members[slot].candidate;
    *info = (struct viola_member_info){member_name(store, slot),
                                       layout_usable(store, store->root.members[slot].size),
                                       seat->role,
                                       seat->tenure,
                                       seat->flags & SEAT_IN,
                                       seat->flags & SEAT_WHOLE,
                                       (seat->flags & SEAT_RETIRED) ||
                                           (candidate && candidate->is_guest),
                                       seat->flags & SEAT_RETIRED};
    return true;
}

struct viola_child *viola_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    return slot < METADATA_SLOT && member_is_in(store, slot) ? store->members[slot].edge
                                                             : store->nobody.edge;
}

uint64_t viola_roles(struct viola_node *node)
{
    return store_of(node)->roster.roles;
}

uint64_t viola_common_size(struct viola_node *node)
{
    const struct store *store = store_of(node);
    uint64_t size = UINT64_MAX;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (seat_has_role(&store->roster.seats[slot]))
            size = min_u64(size, store->root.members[slot].size);
    return layout_usable(store, size);
}

int viola_find_member(struct viola_node *node, const char *name)
{
    const struct store *store = store_of(node);

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (seat_has_role(&store->roster.seats[slot]) &&
            strcmp(member_name(store, slot), name) == 0)
            return (int)slot;
    return viola_fail(node, ENOENT, "'%.80s' is not one of its members", name);
}

int viola_fail_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !seat_has_role(&store->roster.seats[slot]))
        return viola_fail(node, ENOENT, "that is not one of its members");
    if (store->is_read_only)
        return viola_fail(node, EROFS, "it is read-only");
    if (member_is_in(store, slot) && !roster_suffices_without(store, slot))
        return viola_fail(node, EBUSY, "it cannot do without '%s'", member_name(store, slot));
    store->roster.seats[slot].flags |= SEAT_BARRED;
    roster_changed(store);
    if (member_is_in(store, slot))
        member_drop(store, slot, COMPLAINT_NONE, "it was failed by hand");
    members_announce(store);
    return roster_sync(store);
}

int viola_retire_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);
    bool has_other = false;

    /* What one that is out held can be had from the others. */
    if (slot >= METADATA_SLOT || !seat_has_role(&store->roster.seats[slot]) ||
        !(store->schema.flags & VIOLA_ELASTIC))
        return viola_fail(node, ENOENT, "that is not a member that can leave");
    if (store->is_read_only)
        return viola_fail(node, EROFS, "it is read-only");
    for (size_t other = 0; other < store->member_count; other++)
        has_other |= other != slot && member_takes_allocations(store, other);
    if (!has_other)
        return viola_fail(node, EBUSY, "'%s' is its last child", member_name(store, slot));
    store->roster.seats[slot].flags |= SEAT_RETIRED;
    roster_changed(store);
    members_announce(store);
    return roster_sync(store);
}

int viola_release_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !(store->schema.flags & VIOLA_FILLS_ROLES))
        return -EINVAL;
    return member_release(store, slot);
}
