/*
 * layout.c: where the journal, the pages and the layer's data lie on a holder.
 *
 * After the label areas come the journal, the spare pages and the payload ring. From `data_start`
 * on, pages and data alternate in groups, so that a holder which grows gains both. A `metadata`
 * node has groups without data, and a layer that allocates or lends has no groups. The spare pages
 * and those of the groups are called fixed.
 */
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "store/btree/tree.h"

/* Disks of one nominal size differ by up to 1%, and any of them must do as a replacement. */
#define SLACK_DIVISOR 96

/* A thin child may be nearly full at `init`, but is taken to hold this share of its size later. */
#define THINNEST 8

/* With VIOLA_UNEQUAL, a member is worth having if it has room for this many of the layer's units.
 */
#define FEWEST_UNITS 16

/* A store that takes loans needs spare pages only until the first loan. */
#define MOST_SPARE_BEFORE_LOANS 256

/* Leaves are at least half full, and the levels above them add less than a sixteenth. */
static uint64_t pages_for(const struct store *store, uint64_t bytes)
{
    uint64_t pages = 0;

    for (size_t i = 0; i < TABLE_COUNT; i++) {
        const struct table_root *table = &store->root.tables[i];

        if (table->bytes_per_row)
            pages += divide_up(divide_up(bytes, table->bytes_per_row), leaf_capacity(table) / 2);
    }
    return pages + divide_up(pages, 16);
}

static uint64_t spare_offset(const struct geometry *geometry)
{
    return JOURNAL_OFFSET + (uint64_t)geometry->copies * geometry->journal_blocks * BLOCK_BYTES;
}

uint64_t layout_payload_offset(const struct store *store)
{
    const struct geometry *geometry = &store->label.geometry;

    return spare_offset(geometry) + geometry->copies * geometry->spare_pages * BLOCK_BYTES;
}

static uint64_t smallest_holder(const struct store *store, const struct root *root)
{
    uint64_t size = UINT64_MAX;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++)
        if (store->members[slot].is_holder &&
            (member_is_in(store, slot) || member_has_role(store, slot)))
            size = min_u64(size, root->members[slot].size);
    return size;
}

/* A layer that allocates has no groups, so it can size its store by a thin child's capacity. */
static uint64_t size_to_plan_for(const struct store *store, const struct viola_child *edge)
{
    uint64_t size = edge->node->size;
    struct viola_space space;

    if (!(store->schema.flags & VIOLA_ALLOCATES) || store_is_external(store) ||
        !viola_child_space(edge, &space))
        return size;
    return clamp_u64(space.capacity, size / THINNEST, size);
}

static uint64_t smallest_child(const struct store *store)
{
    uint64_t size = UINT64_MAX;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++)
        if (member_holds_metadata(store, slot))
            size = min_u64(size, size_to_plan_for(store, store->members[slot].edge));
    return size;
}

void layout_choose(struct store *store)
{
    struct geometry *geometry = &store->label.geometry;
    bool is_external = store_is_external(store);
    uint64_t size = power_of_two_below(max_u64(smallest_child(store), MIB));
    /* A `metadata` node has nothing else to do with its space. */
    uint64_t scale = is_external ? min_u64(size, 1024 * MIB) * 16 : size;
    bool may_end_alone = (store->schema.flags & VIOLA_ELASTIC) && !store_is_redundant(store);
    uint64_t least_payload =
        2 * (uint64_t)VIOLA_MAX_RECORDED * (is_external ? store->member_count : 1);

    geometry->copies = is_external || store->member_count == 1 || may_end_alone ? 2 : 1;
    geometry->journal_blocks =
        (uint32_t)(clamp_u64(scale / 512 * clamp_u64(store->schema.journal_scale, 1, 512),
                             128 * KIB, 4 * MIB) /
                   BLOCK_BYTES);
    geometry->spare_pages = store_takes_loans(store)
                                ? clamp_u64(size / 32 / BLOCK_BYTES, 128, MOST_SPARE_BEFORE_LOANS)
                                : clamp_u64(size / 512 / BLOCK_BYTES, 128, 8192);
    if (store->schema.flags & VIOLA_RECORDS)
        geometry->payload_bytes = max_u64(clamp_u64(scale / 32, MIB, 32 * MIB), least_payload);
    geometry->data_start = align_up(layout_payload_offset(store) + geometry->payload_bytes,
                                    size >= 64 * MIB ? MIB : 64 * KIB);
    if (is_external) {
        geometry->group_pages = 64;
    } else if (!(store->schema.flags & (VIOLA_ALLOCATES | VIOLA_LENDS))) {
        geometry->group_bytes = clamp_u64(size / 16, 4 * MIB, 1024 * MIB);
        /* Rounded, so that the data of large groups stays aligned for the layers beneath. */
        geometry->group_pages = align_up(pages_for(store, geometry->group_bytes),
                                         max_u64(geometry->group_bytes / (4 * MIB), 1));
    }
}

static struct window window_of(const struct geometry *geometry)
{
    return (struct window){geometry->data_start,
                           geometry->copies * geometry->group_pages * BLOCK_BYTES,
                           geometry->group_bytes};
}

uint64_t layout_pages_within(const struct store *store, uint64_t size)
{
    const struct geometry *geometry = &store->label.geometry;
    struct window window = window_of(geometry);
    uint64_t rest = subtract_or_zero(size, window.start);

    if (!window.gap)
        return geometry->spare_pages;
    return geometry->spare_pages +
           (rest + window.run) / (window.gap + window.run) * geometry->group_pages;
}

static uint64_t capacity_of(const struct store *store, const struct root *root)
{
    return layout_pages_within(store, smallest_holder(store, root));
}

static uint64_t within_page_limit(const struct store *store, uint64_t pages)
{
    return store->root.has_page_limit ? min_u64(pages, store->root.page_limit) : pages;
}

uint64_t layout_page_capacity(const struct store *store)
{
    uint64_t capacity = within_page_limit(store, capacity_of(store, &store->root));

    return store->saved.generation ? min_u64(capacity, capacity_of(store, &store->saved))
                                   : capacity;
}

bool layout_has_block(const struct store *store, size_t slot, uint64_t offset)
{
    struct window window = window_of(&store->label.geometry);

    if (!store->root.has_page_limit || !window.gap || offset < window.start)
        return true;
    return offset - (offset - window.start) % (window.gap + window.run) + window.gap <=
           store->root.members[slot].size;
}

uint64_t layout_member_offset(const struct store *store, uint64_t offset)
{
    struct window window = window_of(&store->label.geometry);

    return window.start + offset + (window.gap ? (offset / window.run + 1) * window.gap : 0);
}

uint64_t layout_stale_pages(const struct store *store)
{
    uint64_t rows = divide_up(layout_extent(store), BITMAP_ROW_BITS * VIOLA_STALE_REGION) *
                    viola_count_bits(store->member_table.roles);
    uint64_t pages = rows / (leaf_capacity(&own_tables[TABLE_STALE]) / 2);

    return pages + pages / 16;
}

/* A child shrinks only when the `apply` that grew it is undone. */
static int check_shrinking(struct store *store)
{
    struct root *smaller = memcpy(must_calloc(1, sizeof(*smaller)), &store->root, sizeof(*smaller));
    bool is_in_use = false;

    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        if (!member_is_in(store, slot))
            continue;

        struct member_root *member = &smaller->members[slot];
        uint64_t size = store->members[slot].edge->node->size;
        struct window window = window_of(&store->label.geometry);

        is_in_use |=
            size < member->size && member->next_block * BLOCK_BYTES > window_size(&window, size);
        member->size = size;
    }
    is_in_use |= within_page_limit(store, store->root.next_page) > capacity_of(store, smaller);
    free(smaller);
    return is_in_use
               ? viola_fail(store->node, EBUSY, "it already uses the space that a child has lost")
               : 0;
}

static uint64_t least_holder(const struct store *store)
{
    const struct geometry *geometry = &store->label.geometry;
    struct window window = window_of(geometry);
    uint64_t pages = 0;

    if (!store_is_external(store))
        return window.start + window.gap + 64 * KIB;
    for (size_t slot = 0; slot < store->member_count; slot++)
        if (member_is_in(store, slot))
            pages += pages_for(store, store->members[slot].edge->node->size);
    return window.start + divide_up(pages, geometry->group_pages) * window.gap;
}

/* The size of a member that leaves this many bytes to the layer. */
static uint64_t size_for(const struct store *store, uint64_t bytes)
{
    struct window window = window_of(&store->label.geometry);

    if (store_is_external(store))
        return bytes;
    return window.start + bytes + (window.gap ? divide_up(bytes, window.run) * window.gap : 0);
}

/* The size of a member without the bytes at its end that neither the layer nor pages can use. */
static uint64_t without_unused_tail(const struct store *store, uint64_t size)
{
    struct window window = window_of(&store->label.geometry);
    uint64_t usable = layout_usable(store, size);
    uint64_t used = usable - usable % max_u64(store->member_unit, 1);

    if (store_is_external(store) || !window.gap)
        return size_for(store, used);

    uint64_t stride = window.gap + window.run;
    uint64_t groups = (subtract_or_zero(size, window.start) + window.run) / stride;
    return max_u64(size_for(store, used),
                   window.start + subtract_or_zero(groups * stride, window.run));
}

static uint64_t smallest_member(const struct store *store, uint64_t roles)
{
    uint64_t size = UINT64_MAX;

    for (size_t slot = 0; slot < store->member_count; slot++)
        if (slot_role_bit(&store->member_table.slots[slot]) & roles)
            size = min_u64(size, store->root.members[slot].size);
    return size;
}

uint64_t viola_common_size(struct viola_node *node)
{
    return layout_usable(store_of(node), smallest_member(store_of(node), UINT64_MAX));
}

uint64_t layout_extent(const struct store *store)
{
    uint64_t size = smallest_member(store, UINT64_MAX);

    for (size_t slot = 0; slot < store->member_count; slot++)
        if ((store->schema.flags & VIOLA_UNEQUAL) && member_has_role(store, slot))
            size = max_u64(size, store->root.members[slot].size);
    return layout_usable(store, size);
}

uint64_t layout_least_member(const struct store *store)
{
    if (store->schema.flags & VIOLA_ALLOCATES)
        return store_is_external(store) ? 64 * KIB : least_holder(store);

    uint64_t common = without_unused_tail(store, smallest_member(store, UINT64_MAX));
    return store->schema.flags & VIOLA_UNEQUAL
               ? min_u64(common, size_for(store, FEWEST_UNITS * store->member_unit))
               : common;
}

uint64_t layout_least_for_role(const struct store *store, unsigned role)
{
    uint64_t roles = role == NO_ROLE ? 0 : store->member_table.roles & viola_bit(role);

    return (store->schema.flags & VIOLA_UNEQUAL) && roles
               ? without_unused_tail(store, smallest_member(store, roles))
               : layout_least_member(store);
}

uint64_t layout_member_size(const struct store *store, size_t slot)
{
    uint64_t size = store->members[slot].edge->node->size;

    if (!store_is_redundant(store) || slot == METADATA_SLOT || store->node->spec->is_transparent)
        return size;

    /* Space that is in use stays in use, also if that leaves no slack. */
    uint64_t in_use =
        member_is_in(store, slot)
            ? store->root.members[slot].size
            : max_u64(store->members[slot].candidate->least_size, layout_least_member(store));
    return min_u64(size, max_u64(in_use, align_down(size - size / SLACK_DIVISOR, BLOCK_BYTES)));
}

int layout_check(struct store *store)
{
    uint64_t least = least_holder(store);

    for (size_t slot = 0; slot < MOST_SLOTS; slot++)
        if (member_holds_metadata(store, slot) && layout_member_size(store, slot) < least)
            return viola_fail(store->node, ENOSPC, "'%s' is too small: it has %s, and needs %s",
                              viola_child_name(store->members[slot].edge),
                              format_size(store->members[slot].edge->node->size).text,
                              format_size(align_up(least + least / (SLACK_DIVISOR - 1), MIB)).text);
    return check_shrinking(store);
}

uint64_t layout_usable(const struct store *store, uint64_t size)
{
    struct window window = window_of(&store->label.geometry);

    return store_is_external(store) ? size : window_size(&window, size);
}

/* Spare pages are zeroed later, when needed. --force also erases signatures in the last MiB. */
int holder_clear(struct store *store, struct viola_child *edge)
{
    const struct geometry *geometry = &store->label.geometry;
    uint64_t size = edge->node->size;
    const struct span spans[] = {{BLOCK_BYTES, spare_offset(geometry)},
                                 span_of(layout_payload_offset(store), geometry->payload_bytes),
                                 {viola_is_forced(store->node, edge) ? size - MIB : size, size}};
    int err = 0;

    for (size_t i = 0; !err && i < COUNT_OF(spans); i++)
        err = store_submit(edge, &(struct viola_request){VIOLA_ZERO, VIOLA_NO_HOLE, spans[i].start,
                                                         spans[i].end - spans[i].start});
    return err;
}

void layout_set_windows(struct store *store)
{
    for (size_t slot = 0; slot < store->member_count; slot++) {
        struct window window = window_of(&store->label.geometry);

        window.size = window_size(&window, store->root.members[slot].size);
        if (member_holds_metadata(store, slot))
            store->members[slot].edge->window = window;
    }
}

static struct place on_every_holder(const struct geometry *geometry, uint64_t offset,
                                    uint64_t blocks_between)
{
    struct place place = {0};

    for (uint64_t copy = 0; copy < geometry->copies; copy++)
        place.addresses[copy] =
            address_of(EVERY_HOLDER, offset + copy * blocks_between * BLOCK_BYTES);
    return place;
}

struct place layout_page_place(const struct store *store, uint64_t index, uint64_t *run)
{
    const struct geometry *geometry = &store->label.geometry;
    struct window window = window_of(geometry);
    uint64_t start = spare_offset(geometry), pages = geometry->spare_pages;

    if (index >= pages) {
        index -= pages;
        pages = geometry->group_pages;
        start = window.start + index / pages * (window.gap + window.run);
        index %= pages;
    }
    *run = pages - index;
    return on_every_holder(geometry, start + index * BLOCK_BYTES, pages);
}

struct place layout_journal_place(const struct store *store, uint64_t index)
{
    const struct geometry *geometry = &store->label.geometry;

    return on_every_holder(geometry, JOURNAL_OFFSET + index * BLOCK_BYTES,
                           geometry->journal_blocks);
}
