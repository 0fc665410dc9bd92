/* member_api.c: what a layer may ask about its members, and do to them. */

#include "store/members/internal.h"

bool viola_member_info(struct viola_node *node, size_t slot, struct viola_member_info *info)
{
    const struct store *store = store_of(node);

    if (!member_has_role(store, slot))
        return false;

    const struct slot *entry = &store->member_table.slots[slot];
    const struct candidate *candidate = store->members[slot].candidate;
    *info = (struct viola_member_info){
        member_name(store, slot),
        layout_usable(store, store->root.members[slot].size),
        entry->role,
        entry->tenure,
        entry->flags & SLOT_IN,
        entry->flags & SLOT_WHOLE,
        (entry->flags & SLOT_RETIRED) || (candidate && candidate->is_outgoing),
        entry->flags & SLOT_RETIRED,
        .is_extra = store->member_table.extra_roles & slot_role_bit(entry)};
    return true;
}

struct viola_child *viola_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    return slot < METADATA_SLOT && member_is_in(store, slot) ? store->members[slot].edge
                                                             : store->candidates.nobody.edge;
}

uint64_t viola_roles(struct viola_node *node)
{
    return store_of(node)->member_table.roles;
}

bool viola_members_are_saved(struct viola_node *node)
{
    const struct membership *membership = &store_of(node)->membership;

    return membership->changes_saved == membership->changes;
}

unsigned viola_redundancy(struct viola_node *node)
{
    const struct store *store = store_of(node);

    return (unsigned)max_u64(member_table_redundancy(store), store->membership.former_redundancy);
}

int viola_set_redundancy(struct viola_node *node, unsigned redundancy)
{
    struct store *store = store_of(node);
    const struct viola_param *key = spec_redundancy_key(node->spec);
    unsigned lost = viola_count_bits(store->member_table.roles & ~roles_with(store, SLOT_WHOLE, 0));

    if (!key || redundancy > key->maximum)
        return -EINVAL;
    if (store->is_read_only)
        return viola_fail(node, EROFS, "it is read-only");
    if (redundancy < viola_redundancy(node) && !viola_given(node, key->key))
        return viola_fail(node, EPERM,
                          "its data is more redundant than the default; add '%s = %u' to its "
                          "section, or '%s = %u' to lower that, then run: violactl apply",
                          key->key, viola_redundancy(node), key->key, redundancy);
    if (lost > redundancy)
        return viola_fail(node, EBUSY,
                          "'%s = %u' is too low while %u of its members are out or being rebuilt",
                          key->key, redundancy, lost);
    store->membership.former_redundancy = viola_redundancy(node);
    store->member_table.redundancy = (uint8_t)(redundancy + 1);
    store->member_table.extra_roles = 0;
    member_table_changed(store);
    members_announce(store);
    return member_table_sync(store);
}

int viola_find_member(struct viola_node *node, const char *name)
{
    const struct store *store = store_of(node);
    struct error names = {""};

    for (size_t slot = 0; slot < store->member_count; slot++) {
        if (!member_has_role(store, slot))
            continue;
        if (strcmp(member_name(store, slot), name) == 0)
            return (int)slot;
        error_format(&names, "%s%s'%s'", names.text, *names.text ? ", " : "",
                     member_name(store, slot));
    }
    return viola_fail(node, ENOENT, "'%.80s' is not one of its members, which are %s", name,
                      names.text);
}

int viola_fail_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    if (!member_has_role(store, slot))
        return viola_fail(node, ENOENT, "that is not one of its members");
    if (store->is_read_only)
        return viola_fail(node, EROFS, "it is read-only");
    if (member_is_in(store, slot) && !members_suffice_without(store, slot))
        return viola_fail(node, EBUSY, "it cannot do without '%s'", member_name(store, slot));
    store->member_table.slots[slot].flags |= SLOT_BARRED;
    member_table_changed(store);
    if (member_is_in(store, slot))
        member_drop(store, slot, PROBLEM_NONE, "it was failed by hand");
    members_announce(store);
    return member_table_sync(store);
}

int viola_retire_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);
    bool has_other = false;

    /* A member that is out may retire too, since the others can supply its data. */
    if (!member_has_role(store, slot) || !(store->schema.flags & VIOLA_ELASTIC))
        return viola_fail(node, ENOENT, "that is not a member that can leave");
    if (store->is_read_only)
        return viola_fail(node, EROFS, "it is read-only");
    for (size_t other = 0; other < store->member_count; other++)
        has_other |= other != slot && member_takes_allocations(store, other);
    if (!has_other)
        return viola_fail(node, EBUSY, "'%s' is its last child", member_name(store, slot));
    store->member_table.slots[slot].flags |= SLOT_RETIRED;
    member_table_changed(store);
    members_announce(store);
    return member_table_sync(store);
}

int viola_release_member(struct viola_node *node, size_t slot)
{
    struct store *store = store_of(node);

    if (slot >= METADATA_SLOT || !(store->schema.flags & VIOLA_FILLS_ROLES))
        return -EINVAL;
    return member_release(store, slot);
}
