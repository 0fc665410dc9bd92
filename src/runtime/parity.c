/* parity.c: computing P and Q parity and reconstructing data from them, with ISA-L. */
#include <isa-l/erasure_code.h>
#include <isa-l/raid.h>
#include <viola/math.h>
#include <viola/parity.h>

#define MOST_CELLS 64
#define TABLE_BYTES 32 /* ISA-L expands each factor to a table of this size */

/* The factor of a data cell in Q. */
static unsigned char weight(uint64_t index)
{
    unsigned char power = 1;

    while (index--)
        power = gf_mul(power, 2);
    return power;
}

static void xor_cells(char **cells, uint64_t mask, char *sum, size_t length)
{
    void *vectors[MOST_CELLS];
    int count = 0;

    viola_for_each_bit (index, mask)
        vectors[count++] = cells[index];
    vectors[count] = sum;
    if (count == 1)
        memcpy(sum, cells[viola_lowest_bit(mask)], length);
    else
        xor_gen(count + 1, (int)length, vectors);
}

void viola_parity_compute(char **cells, unsigned data, unsigned parity, size_t length)
{
    if (parity == 2 && data > 1) {
        pq_gen((int)data + 2, (int)length, (void **)cells);
        return;
    }
    /* With one data cell, Q equals P. */
    for (unsigned i = 0; i < parity; i++)
        xor_cells(cells, viola_bit(data) - 1, cells[data + i], length);
}

void viola_parity_toggle(char **sums, unsigned parity, unsigned index, char *contents,
                         size_t length)
{
    if (parity == 1)
        xor_cells((char *[]){contents, sums[0]}, 3, sums[0], length);
    if (parity < 2)
        return;

    unsigned char factors[] = {1, weight(index)}, tables[2 * TABLE_BYTES];
    ec_init_tables(1, 2, factors, tables);
    ec_encode_data_update((int)length, 1, 2, 0, tables, (unsigned char *)contents,
                          (unsigned char **)sums);
}

/* Solves Q's equation plus `p` times P's for the cell `missing`. If a second cell is missing, `p`
 * is its weight, so that it cancels out. */
static void solve(char **cells, unsigned data, uint64_t known, unsigned missing, unsigned char p,
                  size_t length)
{
    unsigned char factors[MOST_CELLS], tables[MOST_CELLS * TABLE_BYTES], *sources[MOST_CELLS];
    unsigned char scale = gf_inv(p ^ weight(missing));
    int count = 0;

    viola_for_each_bit (index, known) {
        unsigned char factor = index < data ? p ^ weight(index) : index == data ? p : 1;

        sources[count] = (unsigned char *)cells[index];
        factors[count++] = gf_mul(factor, scale);
    }
    ec_init_tables(count, 1, factors, tables);
    ec_encode_data((int)length, count, 1, tables, sources, (unsigned char **)&cells[missing]);
}

void viola_parity_recover(char **cells, unsigned data, uint64_t known, size_t length)
{
    uint64_t p = viola_bit(data), all_data = p - 1, missing = all_data & ~known;

    if (!missing)
        return;

    unsigned first = viola_lowest_bit(missing), last = 63 - (unsigned)__builtin_clzll(missing);
    if (first != last || !(known & p))
        solve(cells, data, known, first, first == last ? 0 : weight(last), length);
    if (known & p)
        xor_cells(cells, (all_data | p) & ~viola_bit(last), cells[last], length);
}
