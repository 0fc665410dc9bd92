/*
 * page_space.c: the store's own pages take their space from the allocator, and give it back.
 *
 * Taking places is journalled. Returning them is not, since recovery may need those very places.
 * They leave the free list and the bitmap in one step, and a checkpoint comes before their reuse.
 */
#include <stdlib.h>
#include <string.h>

#include "store/journal/transaction.h"

#define PLACES_WANTED 256
#define PLACES_PER_BATCH 64
#define PLACES_PER_RETURN (VIOLA_MAX_CHANGES / MOST_COPIES)
#define PAGE_STREAM UINT64_MAX
#define LEAVES_PER_STEP 64
#define VACATING_ROUNDS 8

uint64_t place_members(const struct place *place)
{
    uint64_t members = 0;

    for (size_t i = 0; i < MOST_COPIES; i++)
        if (address_slot(place->addresses[i]) < VIOLA_MAX_MEMBERS)
            members |= UINT64_C(1) << address_slot(place->addresses[i]);
    return members;
}

static void count_place(struct store *store, const struct place *place, int sign)
{
    for (size_t i = 0; i < MOST_COPIES; i++)
        if (address_slot(place->addresses[i]) < VIOLA_MAX_MEMBERS)
            store->root.members[address_slot(place->addresses[i])].page_blocks += (uint64_t)sign;
}

void allocator_note_place(struct store *store, struct place place)
{
    count_place(store, &place, 1);
    places_offer(store, place);
}

/* The emptiest member that has no copy yet. Copies share a member only if the others are full. */
static uint32_t member_for_copy(const struct store *store, const struct viola_allocation *earlier,
                                size_t count)
{
    uint64_t best_rank = 0;
    uint32_t best = 0;

    for (uint32_t slot = 0; slot < store->member_count; slot++) {
        uint64_t room = allocator_free_blocks(store, slot);
        bool is_preferred = room;

        for (size_t i = 0; i < count; i++)
            is_preferred &= earlier[i].slot != slot;

        uint64_t rank = (uint64_t)is_preferred << 63 | (room + 1);
        if (member_takes_allocations(store, slot) && !(store->allocator.vacating >> slot & 1) &&
            rank > best_rank) {
            best = slot;
            best_rank = rank;
        }
    }
    return best;
}

static int give(struct store *store, const struct viola_allocation *runs, size_t copies,
                uint64_t count)
{
    struct place places[PLACES_PER_BATCH] = {0};
    struct transaction transaction;

    transaction_begin(&transaction, store);
    for (size_t copy = 0; copy < copies; copy++) {
        uint64_t start = store->label.geometry.data_start + runs[copy].offset;

        for (uint64_t i = 0; i < count; i++)
            places[i].addresses[copy] = address_of(runs[copy].slot, start + i * BLOCK_BYTES);
        bitmap_change(&transaction, TABLE_SPACE, runs[copy].slot,
                      span_of(runs[copy].offset / BLOCK_BYTES, count), true);
    }
    transaction_add(
        &transaction,
        (struct operation){OPERATION_GIVE, .length = (uint16_t)(count * sizeof(*places))}, NULL,
        places);

    int err = copies_provision(store, places, count * BLOCK_BYTES);
    return err ? err : transaction_commit(&transaction, VIOLA_UNORDERED);
}

static uint64_t blocks_for_pages(const struct store *store)
{
    uint64_t blocks = 0;

    for (uint32_t slot = 0; slot < store->member_count; slot++)
        blocks += allocator_free_blocks(store, slot);
    return subtract_or_zero(blocks, store->allocator.held_back);
}

static int add_places(struct store *store)
{
    struct viola_allocation runs[MOST_COPIES];
    const size_t copies = 2;
    size_t taken = 0;
    uint64_t count = min_u64(PLACES_PER_BATCH, blocks_for_pages(store) / copies);
    int err = count ? 0 : -ENOSPC;

    while (!err && taken < copies) {
        uint32_t slot = member_for_copy(store, runs, taken);
        /* Leaves enough for the other copies, which may have to lie here too. */
        uint64_t share = divide_up(allocator_free_blocks(store, slot), copies - taken);

        err = allocator_take(store, slot, clamp_u64(share, 1, count), PAGE_STREAM, &runs[taken]);
        if (!err)
            count = runs[taken++].length / BLOCK_BYTES;
    }
    if (!err)
        err = give(store, runs, copies, count);
    while (taken)
        viola_allocation_end(store->node, &runs[--taken]);
    return err;
}

static bool takes_places(const struct store *store)
{
    return (store->schema.flags & VIOLA_ALLOCATES) && !store_is_external(store) &&
           !store->is_recovering && !store->is_read_only;
}

/* Commits during a replenishment, including its own, make do with the places that are left. */
int allocator_replenish(struct store *store)
{
    int err = 0;

    if (!takes_places(store) || store->allocator.is_replenishing)
        return 0;
    store->allocator.is_replenishing = true;
    while (!err && places_available(store) < PLACES_WANTED)
        err = add_places(store);
    store->allocator.is_replenishing = false;
    return err == -ENOSPC ? 0 : err;
}

static int compare_places(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

/* Needs the lock `committing`. */
static void set_surplus_aside(struct store *store)
{
    struct place_stack *ready = &store->places.ready;

    for (size_t i = ready->count; i-- > 0;) {
        uint64_t members = place_members(&ready->places[i]);

        if ((members & store->allocator.vacating) ||
            (members && places_available(store) > PLACES_WANTED + PLACES_PER_BATCH)) {
            places_push(&store->allocator.surplus, ready->places[i]);
            ready->places[i] = ready->places[--ready->count];
        }
    }
}

static int return_some(struct store *store)
{
    struct allocator *allocator = &store->allocator;
    struct place_stack *surplus = &allocator->surplus;
    size_t count = allocator->places_leaving = min_u64(surplus->count, PLACES_PER_RETURN);
    uint64_t start = store->label.geometry.data_start / BLOCK_BYTES;
    struct transaction transaction;

    transaction_begin(&transaction, store);
    for (size_t i = 0; i < count * MOST_COPIES; i++) {
        uint64_t address = surplus->places[i / MOST_COPIES].addresses[i % MOST_COPIES];

        if (address)
            bitmap_change(&transaction, TABLE_SPACE, address_slot(address),
                          span_of(address_offset(address) / BLOCK_BYTES - start, 1), false);
    }

    int err = transaction_commit(&transaction, COMMIT_UNJOURNALED);
    allocator->places_leaving = 0;
    if (err)
        return err;
    for (size_t i = 0; i < count; i++)
        count_place(store, &surplus->places[i], -1);
    surplus->count -= count;
    memmove(surplus->places, surplus->places + count, surplus->count * sizeof(*surplus->places));
    allocator->returns_made++;
    return 0;
}

/* Loads the free list one page at a time, so that memory use does not grow with its length. */
static int return_surplus(struct store *store)
{
    struct place_stack *surplus = &store->allocator.surplus;
    uint64_t pages_left = store->places.list_count + 1;
    int err = 0;

    mutex_lock(&store->allocator.returning);
    do {
        mutex_lock(&store->journal.committing);
        err = store->places.list.stamp ? places_load_list_page(store) : 0;
        set_surplus_aside(store);
        mutex_unlock(&store->journal.committing);
        if (surplus->count)
            qsort(surplus->places, surplus->count, sizeof(*surplus->places), compare_places);
        while (!err && surplus->count) {
            err = return_some(store);
            viola_sleep(0);
        }
    } while (!err && store->places.list.stamp && pages_left--);
    mutex_unlock(&store->allocator.returning);
    return err;
}

int viola_shrink_store(struct viola_node *node)
{
    struct store *store = store_of(node);
    uint64_t spare = viola_table_room(node), own = 0;

    for (size_t slot = 0; slot < store->member_count; slot++)
        own += store->root.members[slot].page_blocks;
    if (!takes_places(store) || !own || spare <= PLACES_WANTED + 2 * PLACES_PER_BATCH)
        return 0;

    int err = checkpoint(store);
    if (!err)
        err = return_surplus(store);
    return err ? err : allocator_await_frees(store, 0);
}

static int move_table(struct store *store, struct viola_job *job, unsigned table, uint32_t slot,
                      uint64_t total)
{
    uint64_t key[VIOLA_MAX_KEY_WORDS] = {0};

    for (uint64_t leaves = 1;; leaves++) {
        struct transaction transaction;
        struct path path;
        uint64_t members = 0;
        int err = tree_find(store, table, key, &path);

        for (size_t i = 0; i < path.depth; i++)
            members |= place_members(&path.pages[i]->self.place);
        transaction_begin(&transaction, store);
        if (members >> slot & 1)
            transaction_add(&transaction, (struct operation){OPERATION_TOUCH, (uint8_t)table}, key,
                            NULL);

        bool has_more = path_next_key(store, &path, key);
        if (!err)
            err = transaction_commit(&transaction, VIOLA_UNORDERED);
        if (err || !has_more)
            return err;
        if (leaves % LEAVES_PER_STEP == 0 && !viola_job_progress(job, total, total))
            return -ECANCELED;
    }
}

/* A page moves only if a checkpoint has saved it, and a second checkpoint frees its old place. */
static int move_pages(struct store *store, struct viola_job *job, uint32_t slot)
{
    int err = return_surplus(store);

    if (!err)
        err = checkpoint(store);
    for (unsigned table = 0; !err && table < TABLE_COUNT; table++)
        err = move_table(store, job, table, slot, store->root.members[slot].size);
    if (!err)
        err = checkpoint(store);
    return err ? err : return_surplus(store);
}

int viola_vacate_member(struct viola_node *node, struct viola_job *job, uint32_t slot)
{
    struct store *store = store_of(node);
    const struct member_root *member = &store->root.members[slot];
    int err = 0;

    if (slot >= store->member_count || store->is_read_only || member_takes_allocations(store, slot))
        return -EINVAL;
    store->allocator.vacating |= UINT64_C(1) << slot;
    for (int round = 0; !err && member->page_blocks; round++)
        err = member_takes_allocations(store, slot) ? -ECANCELED
              : round < VACATING_ROUNDS             ? move_pages(store, job, slot)
                                                    : -ENOSPC;
    store->allocator.vacating &= ~(UINT64_C(1) << slot);
    if (!err)
        err = checkpoint(store);
    if (!err && (member->used_blocks || store->allocator.claimed_blocks[slot]))
        err = -EBUSY;
    if (err)
        return err;
    /* Another disk may come to have the slot. */
    store->allocator.supplies[slot] = (struct supply){0};
    for (size_t i = 0; i < MOST_STREAMS; i++)
        if (store->allocator.streams[i].slot == slot)
            store->allocator.streams[i] = (struct sequence){0};
    return member_release(store, slot);
}
