/*
 * maps.c: two sparse bitmaps in the store.
 *
 * FULL_STRIPES marks the full stripes. LOST_BLOCKS lists the lost and the disputed blocks of each
 * slot. Writing a block takes it off that list.
 */
#include "stripe.h"

#define ROW_BYTES 128
#define ROW_BITS (UINT64_C(8) * ROW_BYTES)

/* The list of lost blocks has room for all of this many members. */
#define LOST_MEMBERS 4

/* A row's key starts with its owner: the slot for lost blocks, and the slot plus this for
 * disputes. */
#define DISPUTED VIOLA_MAX_MEMBERS

void maps_schema(struct viola_schema *schema, uint64_t depth)
{
    schema->tables[FULL_STRIPES] = (struct viola_table){2, ROW_BYTES, ROW_BITS * depth};
    schema->tables[LOST_BLOCKS] =
        (struct viola_table){2, ROW_BYTES, ROW_BITS * BLOCK_BYTES / LOST_MEMBERS};
}

static bool is_set(const uint8_t *row, uint64_t index)
{
    return row[index % ROW_BITS / 8] >> index % 8 & 1;
}

/* Returns the bit at `first`, and lowers `end` to the end of the run of equal bits. A run of ones
 * ends with its row. */
static int find_run(struct viola_node *node, enum table table, uint64_t owner, uint64_t first,
                    uint64_t *end)
{
    uint64_t key[] = {owner, first / ROW_BITS}, row_end = (key[1] + 1) * ROW_BITS;
    const uint64_t last[] = {owner, (*end - 1) / ROW_BITS};
    uint8_t row[ROW_BYTES];
    int err = *end <= row_end ? viola_get(node, table, key, row)
                              : viola_seek(node, table, key, last, row);

    if (err)
        return err == -ENOENT ? 0 : err;
    if (key[1] > first / ROW_BITS) {
        *end = viola_min(*end, key[1] * ROW_BITS);
        return 0;
    }

    uint64_t next = first + 1;
    while (next < viola_min(*end, row_end) && is_set(row, next) == is_set(row, first))
        next++;
    *end = next;
    return is_set(row, first);
}

/* The run must lie within one row. Only clearing a stripe's bit need not wait for data to be
 * durable. */
static int set_run(struct viola_node *node, enum table table, uint64_t owner, uint64_t first,
                   uint64_t end, bool value)
{
    struct viola_transaction transaction;

    viola_begin(node, &transaction);
    viola_set_bits(&transaction, table, (uint64_t[]){owner, first / ROW_BITS}, first % ROW_BITS,
                   end - first, value);
    return viola_commit(&transaction, table == FULL_STRIPES && !value ? VIOLA_UNORDERED : 0);
}

int stripes_are_full(struct viola_node *node, uint64_t first, uint64_t *end)
{
    const struct raid *raid = viola_state(node);

    return raid->is_in_place ? 1 : find_run(node, FULL_STRIPES, 0, first, end);
}

int stripe_is_full(struct viola_node *node, uint64_t stripe)
{
    return stripes_are_full(node, stripe, &(uint64_t){stripe + 1});
}

int stripes_set_full(struct viola_node *node, uint64_t first, uint64_t end, bool is_full)
{
    return set_run(node, FULL_STRIPES, 0, first, end, is_full);
}

static bool has_none(const struct raid *raid, uint64_t owner)
{
    return !(owner < DISPUTED ? raid->lost_blocks : raid->disputed_blocks) &&
           !raid->is_lost_list_damaged;
}

static int find_listed(struct viola_node *node, uint64_t owner, uint64_t *offset, uint64_t end)
{
    uint64_t last = viola_divide_up(end, BLOCK_BYTES), next;

    if (has_none(viola_state(node), owner))
        return -ENOENT;
    for (uint64_t block = *offset / BLOCK_BYTES; block < last; block = next) {
        next = last;

        int is_listed = find_run(node, LOST_BLOCKS, owner, block, &next);
        *offset = block * BLOCK_BYTES;
        if (is_listed)
            return is_listed < 0 ? is_listed : 0;
    }
    return -ENOENT;
}

int only_lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end)
{
    return find_listed(node, slot, offset, end);
}

int disputed_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end)
{
    return find_listed(node, DISPUTED + slot, offset, end);
}

int lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end)
{
    uint64_t disputed = *offset;
    int lost_err = only_lost_find(node, slot, offset, end);
    int err = disputed_find(node, slot, &disputed, lost_err ? end : *offset);

    if (err == -ENOENT || (lost_err && lost_err != -ENOENT))
        return lost_err;
    *offset = disputed;
    return err;
}

static void count_listed(struct viola_node *node, uint64_t owner, uint64_t blocks, bool is_listed)
{
    struct raid *raid = viola_state(node);
    struct slot *slot = &raid->slots[owner % DISPUTED];
    uint64_t *own = owner < DISPUTED ? &slot->lost_blocks : &slot->disputed_blocks, flawed = 0;

    *own = is_listed ? *own + blocks : *own - viola_min(*own, blocks);
    raid->lost_blocks = raid->disputed_blocks = 0;
    for (size_t each = 0; each < VIOLA_MAX_MEMBERS; each++) {
        slot = &raid->slots[each];
        raid->lost_blocks += slot->lost_blocks;
        raid->disputed_blocks += slot->disputed_blocks;
        flawed |= slot->lost_blocks || slot->disputed_blocks ? viola_bit(each) : 0;
    }
    viola_set_flawed(node, flawed);
}

static int set_listed(struct viola_node *node, uint64_t owner, uint64_t offset, uint64_t length,
                      bool is_listed)
{
    uint64_t end = viola_divide_up(offset + length, BLOCK_BYTES), next;

    if (!is_listed && has_none(viola_state(node), owner))
        return 0;
    for (uint64_t block = offset / BLOCK_BYTES; block < end; block = next) {
        next = is_listed ? viola_min(end, viola_round_up(block + 1, ROW_BITS)) : end;

        int was = find_run(node, LOST_BLOCKS, owner, block, &next);
        if (was == is_listed)
            continue;

        int err = was < 0 ? was : set_run(node, LOST_BLOCKS, owner, block, next, is_listed);
        if (err)
            return err;
        count_listed(node, owner, next - block, is_listed);
        report_health(node);
    }
    return 0;
}

int lost_set(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length, bool is_lost)
{
    int err = set_listed(node, slot, offset, length, is_lost);

    if (!err)
        err = set_listed(node, DISPUTED + slot, offset, length, false);
    return err || !is_lost ? err : viola_sync(node);
}

/* This takes one transaction: if a crash left some members unlisted, they would count as right. */
int disputed_list(const struct band *band, uint64_t slots)
{
    struct holder holders[MOST_HOLDERS];
    size_t count = band_holders(band, band_related_cells(band), holders);
    struct viola_transaction transaction;
    uint64_t added = 0;

    viola_begin(band->node, &transaction);
    for (const struct holder *holder = holders; holder < holders + count; holder++) {
        uint64_t block = holder->offset / BLOCK_BYTES, owner = DISPUTED + holder->slot;

        if (!(slots & viola_bit(holder->slot)) ||
            find_listed(band->node, owner, &(uint64_t){holder->offset}, holder->offset + 1) == 0)
            continue;
        viola_set_bits(&transaction, LOST_BLOCKS, (uint64_t[]){owner, block / ROW_BITS},
                       block % ROW_BITS, 1, true);
        added |= viola_bit(holder->slot);
    }

    int err = viola_commit(&transaction, VIOLA_UNORDERED);
    viola_for_each_bit (slot, err ? 0 : added)
        count_listed(band->node, DISPUTED + slot, 1, true);
    report_health(band->node);
    return err;
}

void lost_count(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    uint64_t key[2] = {0};
    uint8_t row[ROW_BYTES];
    int err;

    for (; !(err = viola_seek(node, LOST_BLOCKS, key, NULL, row)) && key[1] < UINT64_MAX;
         key[1]++) {
        uint64_t blocks = 0;

        for (size_t i = 0; i < ROW_BYTES; i++)
            blocks += viola_count_bits(row[i]);
        if (key[0] < DISPUTED + VIOLA_MAX_MEMBERS)
            count_listed(node, key[0], blocks, true);
    }
    raid->is_lost_list_damaged = err != -ENOENT;
}
