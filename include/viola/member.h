/*
 * viola/member.h: the children of a layer with a store, as they fail, return, join and leave.
 *
 * Each member has a slot, which is its own for life, and a role, which is its place in the layer's
 * layout. `init` gives child i slot i and role i. A role has two members while one replaces the
 * other. The engine finds members by their labels, takes in spares and new children, and keeps the
 * store on all of them.
 *
 * A layer with a `suffices` callback can lose members. The engine then drops a member that is gone,
 * hangs past the schema's `timeout`, or fails a write or a flush other than with -ENOSPC:
 *  - A request to a member that is out returns VIOLA_GONE, once the drop is durable. The layer goes
 *    on without it. Any other error from a read is the layer's to repair.
 *  - If the rest would not suffice, the request returns -EIO and the node fails. Nothing more is
 *    written. The engine closes it, and recovers it as after a power cut once enough are back.
 *  - Every write, zero and trim must be under an intent on the members' own offsets, begun while
 *    the layer holds its lock on the range, and before it looks at who is in. That is how the
 *    engine knows where a member is stale. A write needs none if it only restores what
 *    belongs there, or if the layer cannot do without any member.
 *  - A member that comes back or joins is in, but not yet whole (in sync). The layer must not trust
 *    that member's stale ranges, and rebuilds them in a job. When no stale range is left, the
 *    engine marks the member whole, and releases the member that it replaces.
 *  - Records leave out members that are out.
 */
#ifndef VIOLA_MEMBER_H
#define VIOLA_MEMBER_H

#include <viola/request.h>

#define VIOLA_MAX_MEMBERS 64

struct viola_member_info {
    const char *name; /* of its node, or the last that it had */
    uint64_t size;    /* that the layer can use */
    uint32_t role;
    uint32_t tenure; /* changes each time the member comes in */
    bool is_in;
    bool is_whole;   /* the member is in, and has no stale range */
    bool is_leaving; /* the member is being replaced, or is retired */
    bool is_retired;
    union {
        /* Its role was added while the VIOLA_REDUNDANCY key was above viola_redundancy(). Data that
         * uses the role must be able to do without one role more than that, so the loss of one such
         * role does not count. viola_set_redundancy() ends this. */
        bool is_extra;
        uint8_t reserved[36];
    };
};

/* False if the slot has no member with a role. */
VIOLA_API bool viola_member_info(struct viola_node *node, size_t slot,
                                 struct viola_member_info *info);

/* The slot of the member of this name, or -ENOENT with a reason. */
VIOLA_API int viola_find_member(struct viola_node *node, const char *name);

/* The child that the labels put in a slot, whatever its place in `on` is by now. Ask again for each
 * request, because the child changes when the member comes back. Any slot number is safe, even from
 * a damaged row: if no member is in that slot, the child's requests fail. */
VIOLA_API struct viola_child *viola_member(struct viola_node *node, size_t slot);

/* One bit for each role. There are gaps only with VIOLA_ELASTIC. */
VIOLA_API uint64_t viola_roles(struct viola_node *node);

/* Whether the roles, their members and the redundancy are durable as they are now. Until then a
 * crash can undo a change, so no data may rely on a role that is new or has grown. With
 * VIOLA_FILLS_ROLES, `members_changed` is called again once they are durable. */
VIOLA_API bool viola_members_are_saved(struct viola_node *node);

/* The size of the smallest member with a role, whether that member is in or out. A smaller member
 * is never taken in later, except with VIOLA_UNEQUAL. The engine keeps about 1% of a member back,
 * unless the layer is transparent or not redundant. */
VIOLA_API uint64_t viola_common_size(struct viola_node *node);

/* For a layer with a VIOLA_REDUNDANCY key: how many roles all of its data can do without. This is
 * the key's value at `init`, until the layer sets another. The members suffice only if they do by
 * this number and by `suffices`. */
VIOLA_API unsigned viola_redundancy(struct viola_node *node);

/* Changes that number, calls `members_changed`, and returns when the change is durable. Only then
 * does viola_redundancy() show a lower number. Lower it before writing less redundant data, and
 * raise it once none is left. Fails, with a reason, if more roles than that lack a whole member,
 * or if the number falls though the config does not give the key. May wait. */
VIOLA_API int viola_set_redundancy(struct viola_node *node, unsigned redundancy);

/* Drops a member until `violactl accept NODE MEMBER`. Fails, with a reason, if the rest would not
 * suffice. May wait. */
VIOLA_API int viola_fail_member(struct viola_node *node, size_t slot);

/* Names the slots, one bit each, whose members are whole but still lack data. The engine does not
 * count on those members when it decides whether it can give up a role. */
VIOLA_API void viola_set_flawed(struct viola_node *node, uint64_t slots);

/* Staleness is tracked for regions of this size. The four functions on stale ranges may wait. */
#define VIOLA_STALE_REGION (UINT64_C(1) << 20)

/* Returns 1 if the member is out or any of the range is stale, 0 if not, or an error. This is quick
 * for a whole member. The answer holds until the member's `tenure` changes. */
VIOLA_API int viola_is_stale(struct viola_node *node, size_t slot, uint64_t offset,
                             uint64_t length);

/* Moves `offset` up to the next stale run, or returns -ENOENT. A long run comes in parts. */
VIOLA_API int viola_next_stale(struct viola_node *node, size_t slot, uint64_t *offset,
                               uint64_t *length);

/* Marks a range of a member as stale, durably. `format` may call this too. Fails, with a reason, if
 * the other members would not suffice. */
VIOLA_API int viola_mark_stale(struct viola_node *node, size_t slot, uint64_t offset,
                               uint64_t length);

/* Flushes the member, and then marks as current each region that the range covers completely, or up
 * to the common size. The member becomes whole once no stale region is left, even if the range is
 * empty. Returns VIOLA_GONE if the member's `tenure` has changed since the rebuild. */
VIOLA_API int viola_mark_current(struct viola_node *node, size_t slot, uint32_t tenure,
                                 uint64_t offset, uint64_t length);

/* For a layer with VIOLA_ALLOCATES or VIOLA_FILLS_ROLES: stops putting data on the member, durably.
 * Fails, with a reason, for the last member. `violactl accept NODE MEMBER` undoes this. May
 * wait. */
VIOLA_API int viola_retire_member(struct viola_node *node, size_t slot);

/* With VIOLA_FILLS_ROLES: removes a retired member's role once nothing needs it, so that the member
 * can leave the config. Returns -ECANCELED if the member is no longer retired. May wait. */
VIOLA_API int viola_release_member(struct viola_node *node, size_t slot);

#endif
