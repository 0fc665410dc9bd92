/*
 * room.c: how much of a member may be allocated, and where.
 *
 * A thin member limits that by its room, and not by its size. If it ignores trims, each block that
 * was ever written keeps its space. It then counts as a plain disk with the size of its capacity.
 */
#include "graph/io/request.h"
#include "store/journal/transaction.h"

#define LEAST_RESERVE 64
#define MOST_RESERVE 4096
#define SPARE_SHARE 256
#define LAST_SHARE 32
#define LEAST_REACH (2 * BITMAP_ROW_BITS)
#define USUAL_REACH (64 * BITMAP_ROW_BITS)

static bool own_space(const struct store *store, uint32_t slot, struct viola_space *space)
{
    *space = (struct viola_space){0};
    return slot < store->member_count && member_is_in(store, slot) &&
           viola_child_space(store->members[slot].edge, space);
}

static bool member_space(const struct store *store, uint32_t slot, struct viola_space *space)
{
    uint64_t sharers = 1;

    if (!own_space(store, slot, space))
        return false;
    for (uint32_t each = 0; each < store->member_count; each++) {
        struct viola_space other;

        sharers += each != slot && member_takes_allocations(store, each) &&
                   own_space(store, each, &other) && other.source == space->source;
    }

    uint64_t shared = subtract_or_zero(space->room, space->own_room);
    uint64_t for_others = sharers > 1 ? shared - shared / sharers : 0;
    space->capacity = subtract_or_zero(space->capacity, for_others);
    space->room -= for_others;
    return true;
}

bool viola_member_space(struct viola_node *node, uint32_t slot, struct viola_space *space)
{
    return member_space(store_of(node), slot, space);
}

bool member_needs_trims(const struct store *store, uint32_t slot)
{
    struct viola_space space;

    return own_space(store, slot, &space) && !space.ignores_trims;
}

/* The room that the store needs ahead of the layer's data. Its spare pages follow a thin member's
 * size, and take room only once they are used. So those beyond a fair share are left out. */
static uint64_t fixed_bytes(const struct store *store, uint64_t capacity)
{
    const struct geometry *geometry = &store->label.geometry;
    uint64_t unused = subtract_or_zero(geometry->spare_pages, store->root.next_page) *
                      geometry->copies * BLOCK_BYTES;

    return store_is_external(store)
               ? 0
               : geometry->data_start - subtract_or_zero(unused, capacity / SPARE_SHARE);
}

/* All in blocks. */
struct room {
    uint64_t end, capacity, free;
    uint64_t backed;  /* what a thin member can still take, whatever its size */
    uint64_t offered; /* the room that a thin member reports */
    bool is_thin, compresses, takes_trims;
};

static struct room measure(const struct store *store, uint32_t slot)
{
    struct viola_space space;

    if (!member_takes_allocations(store, slot))
        return (struct room){0};

    const struct viola_child *edge = store->members[slot].edge;
    uint64_t size = viola_size(edge) / BLOCK_BYTES, claimed = store->allocator.claimed_blocks[slot];
    uint64_t taken = store->root.members[slot].used_blocks + claimed;
    if (!member_space(store, slot, &space))
        return (struct room){size, size, subtract_or_zero(size, taken)};

    /* An allocated block needs room even while it is still a hole in the member. */
    uint64_t most =
        subtract_or_zero(space.capacity + space.saved, fixed_bytes(store, space.capacity)) /
        BLOCK_BYTES;
    uint64_t backed = subtract_or_zero(most, taken);
    if (!space.ignores_trims)
        backed = min_u64(backed, space.room / BLOCK_BYTES);
    return (struct room){.end = space.ignores_trims ? min_u64(size, most) : size,
                         .capacity = min_u64(size, space.capacity / BLOCK_BYTES),
                         .free = min_u64(subtract_or_zero(size, taken), backed),
                         .backed = backed,
                         .offered = space.room / BLOCK_BYTES,
                         .is_thin = true,
                         .takes_trims = !space.ignores_trims,
                         .compresses = space.saved};
}

static uint64_t reserve_of(const struct store *store, struct room room)
{
    return store_is_external(store) ? 0
                                    : clamp_u64(room.capacity / 64, LEAST_RESERVE, MOST_RESERVE);
}

uint64_t allocator_end(const struct store *store, uint32_t slot)
{
    return measure(store, slot).end;
}

uint64_t allocator_free_blocks(const struct store *store, uint32_t slot)
{
    return measure(store, slot).free;
}

/* Allocations that have not ended may or may not have reached the member. Counting them twice keeps
 * them out of the reserve while freed blocks wait for their trim. */
uint64_t allocator_room(const struct store *store, uint32_t slot)
{
    struct room room = measure(store, slot);

    if (room.takes_trims)
        room.free = min_u64(room.free,
                            subtract_or_zero(room.offered, store->allocator.claimed_blocks[slot]));
    return subtract_or_zero(room.free, reserve_of(store, room));
}

bool allocator_is_nearly_full(const struct store *store)
{
    uint64_t room = 0, capacity = 0;

    for (uint32_t slot = 0; slot < store->member_count; slot++) {
        room += allocator_room(store, slot);
        capacity += measure(store, slot).capacity;
    }
    return room <= store->allocator.held_back + capacity / LAST_SHARE + BITMAP_ROW_BITS;
}

/* A thin member's own map grows with the range that its blocks are spread over. So the search stays
 * within about twice the blocks in use, where at least every other block is free. */
uint64_t allocator_reach(const struct store *store, uint32_t slot)
{
    struct room room = measure(store, slot);
    uint64_t used = store->root.members[slot].used_blocks + store->allocator.claimed_blocks[slot];
    uint64_t reach = 2 * used + clamp_u64(room.capacity / 2, LEAST_REACH, USUAL_REACH);

    return room.is_thin ? min_u64(align_up(reach, BITMAP_ROW_BITS), room.end) : room.end;
}

uint64_t viola_room(struct viola_node *node, uint32_t slot)
{
    const struct store *store = store_of(node);

    return slot < store->member_count ? allocator_room(store, slot) * BLOCK_BYTES : 0;
}

/* Each member keeps a part of `bytes` that is in proportion to its room. */
void viola_reserve_room(struct viola_node *node, uint64_t bytes)
{
    const struct store *store = store_of(node);
    uint64_t weights[VIOLA_MAX_MEMBERS], total = 0;
    size_t count = store->member_count;

    for (uint32_t slot = 0; slot < count; slot++)
        total += weights[slot] = count > 1 ? allocator_room(store, slot) + 1 : 1;
    for (uint32_t slot = 0; slot < count; slot++) {
        struct room room = measure(store, slot);
        uint64_t part = (uint64_t)((__uint128_t)(bytes / BLOCK_BYTES) * weights[slot] / total);
        uint64_t needed =
            subtract_or_zero(part + reserve_of(store, room) + room.offered, room.backed);

        if (member_is_in(store, slot))
            node_reserve_room(store->members[slot].edge->node,
                              room.is_thin ? needed * BLOCK_BYTES : 0);
    }
}

/* New blocks stop at the reserve, and overwrites halfway into it. So overwrites that do not grow go
 * on working when the member is full. */
bool viola_may_overwrite(struct viola_node *node)
{
    const struct store *store = store_of(node);

    for (uint32_t slot = 0; slot < store->member_count; slot++) {
        struct room room = measure(store, slot);

        if (room.compresses && room.backed < reserve_of(store, room) / 2 +
                                                 store->allocator.held_back / store->member_count)
            return false;
    }
    return true;
}
