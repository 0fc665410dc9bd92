/*
 * maps.c: two sparse bitmaps in the store.
 *
 * One marks the stripes in use. The other lists, for each slot, the lost blocks: those that the
 * member can read, but that are not what it should have. Writing such a block unlists it.
 */
#include "raid.h"

#define ROW_BYTES 128
#define ROW_BITS (UINT64_C(8) * ROW_BYTES)

/* The list of lost blocks has room for all of this many members. */
#define LOST_MEMBERS 4

void maps_schema(struct viola_schema *schema, uint64_t depth)
{
    schema->tables[USED_STRIPES] = (struct viola_table){2, ROW_BYTES, ROW_BITS * depth};
    schema->tables[LOST_BLOCKS] =
        (struct viola_table){2, ROW_BYTES, ROW_BITS * BLOCK_BYTES / LOST_MEMBERS};
}

static bool is_set(const uint8_t *row, uint64_t index)
{
    return row[index % ROW_BITS / 8] >> index % 8 & 1;
}

/* Returns the bit at `first`, and lowers `end` to a run of the same. Ones end with their row. */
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

/* Within one row. Clearing a stripe's bit is the only change that describes no data. */
static int set_run(struct viola_node *node, enum table table, uint64_t owner, uint64_t first,
                   uint64_t end, bool value)
{
    struct viola_transaction transaction;

    viola_begin(node, &transaction);
    viola_set_bits(&transaction, table, (uint64_t[]){owner, first / ROW_BITS}, first % ROW_BITS,
                   end - first, value);
    return viola_commit(&transaction, table == USED_STRIPES && !value ? VIOLA_UNORDERED : 0);
}

int stripes_are_used(struct viola_node *node, uint64_t first, uint64_t *end)
{
    const struct raid *raid = viola_state(node);

    return raid->is_in_place ? 1 : find_run(node, USED_STRIPES, 0, first, end);
}

int stripe_is_used(struct viola_node *node, uint64_t stripe)
{
    return stripes_are_used(node, stripe, &(uint64_t){stripe + 1});
}

int stripes_set_used(struct viola_node *node, uint64_t first, uint64_t end, bool is_used)
{
    return set_run(node, USED_STRIPES, 0, first, end, is_used);
}

static bool has_lost_none(const struct raid *raid)
{
    return !raid->lost_blocks && !raid->is_lost_list_damaged;
}

int lost_find(struct viola_node *node, size_t slot, uint64_t *offset, uint64_t end)
{
    uint64_t last = viola_divide_up(end, BLOCK_BYTES), next;

    if (has_lost_none(viola_state(node)))
        return -ENOENT;
    for (uint64_t block = *offset / BLOCK_BYTES; block < last; block = next) {
        next = last;

        int lost = find_run(node, LOST_BLOCKS, slot, block, &next);
        *offset = block * BLOCK_BYTES;
        if (lost)
            return lost < 0 ? lost : 0;
    }
    return -ENOENT;
}

static void count_lost(struct viola_node *node, size_t slot, uint64_t blocks, bool is_lost)
{
    struct raid *raid = viola_state(node);
    uint64_t *own = &raid->slots[slot].lost_blocks, flawed = 0;

    *own = is_lost ? *own + blocks : *own - viola_min(*own, blocks);
    raid->lost_blocks = 0;
    for (size_t each = 0; each < VIOLA_MAX_MEMBERS; each++) {
        raid->lost_blocks += raid->slots[each].lost_blocks;
        flawed |= raid->slots[each].lost_blocks ? viola_bit(each) : 0;
    }
    viola_set_flawed(node, flawed);
}

int lost_set(struct viola_node *node, size_t slot, uint64_t offset, uint64_t length, bool is_lost)
{
    const struct raid *raid = viola_state(node);
    uint64_t end = viola_divide_up(offset + length, BLOCK_BYTES), next;

    if (!is_lost && has_lost_none(raid))
        return 0;
    for (uint64_t block = offset / BLOCK_BYTES; block < end; block = next) {
        next = is_lost ? viola_min(end, viola_round_up(block + 1, ROW_BITS)) : end;

        int was_lost = find_run(node, LOST_BLOCKS, slot, block, &next);
        if (was_lost == is_lost)
            continue;

        int err = was_lost < 0 ? was_lost : set_run(node, LOST_BLOCKS, slot, block, next, is_lost);
        if (err)
            return err;
        count_lost(node, slot, next - block, is_lost);
        upkeep_report(node);
    }
    return is_lost ? viola_sync(node) : 0;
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
        if (key[0] < VIOLA_MAX_MEMBERS)
            count_lost(node, key[0], blocks, true);
    }
    raid->is_lost_list_damaged = err != -ENOENT;
}
