/* level6.c: P is the XOR of the data, and Q the sum of 2^i times cell i in GF(2^8), as in md. */
#include <isa-l/erasure_code.h>
#include <isa-l/raid.h>

#include "layout.h"

#define TABLE_BYTES 32 /* that ISA-L makes of each factor */

static unsigned char weight(unsigned cell)
{
    unsigned char power = 1;

    while (cell--)
        power = gf_mul(power, 2);
    return power;
}

static void encode(const struct shape *shape, char **cells, size_t length)
{
    pq_gen((int)shape->data_cells + 2, (int)length, (void **)cells);
}

static void toggle(unsigned cell, char *data, char **checks, size_t length)
{
    unsigned char factors[] = {1, weight(cell)}, tables[2 * TABLE_BYTES];

    ec_init_tables(1, 2, factors, tables);
    ec_encode_data_update((int)length, 1, 2, 0, tables, (unsigned char *)data,
                          (unsigned char **)checks);
}

/* In Q's equation plus `p` times P's, the other missing cell has cancelled out. */
static void solve(const struct shape *shape, char **cells, uint64_t known, unsigned missing,
                  unsigned char p, size_t length)
{
    unsigned char factors[MOST_CELLS], tables[MOST_CELLS * TABLE_BYTES], *sources[MOST_CELLS];
    unsigned char scale = gf_inv(p ^ weight(missing));
    int count = 0;

    for (; known; known &= known - 1) {
        unsigned cell = viola_lowest_bit(known);
        unsigned char factor = cell < shape->data_cells    ? p ^ weight(cell)
                               : cell == shape->data_cells ? p
                                                           : 1;

        sources[count] = (unsigned char *)cells[cell];
        factors[count++] = gf_mul(factor, scale);
    }
    ec_init_tables(count, 1, factors, tables);
    ec_encode_data((int)length, count, 1, tables, sources, (unsigned char **)&cells[missing]);
}

static void recover(const struct shape *shape, char **cells, uint64_t known, size_t length)
{
    uint64_t data = viola_bit(shape->data_cells) - 1, p = viola_bit(shape->data_cells);
    uint64_t missing = data & ~known;
    unsigned first = viola_lowest_bit(missing), last = 63 - (unsigned)__builtin_clzll(missing);

    if (first != last || !(known & p))
        solve(shape, cells, known, first, first == last ? 0 : weight(last), length);
    if (known & p)
        parity_sum(cells, (data | p) & ~viola_bit(last), cells[last], length);
}

static const struct code code = {2, encode, toggle, recover};

LAYOUT(.level = "6", .fewest_members = 4, .rows = 1, .copies = 1, .code = &code,
       .place = place_left_symmetric)
