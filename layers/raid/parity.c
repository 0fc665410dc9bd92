/* parity.c: the code with one check, which is the XOR of the data. */
#include <isa-l/raid.h>

#include "layout.h"

void parity_sum(char **cells, uint64_t mask, char *sum, size_t length)
{
    void *vectors[MOST_CELLS + 1];
    int count = 0;

    for (; mask; mask &= mask - 1)
        vectors[count++] = cells[viola_lowest_bit(mask)];
    vectors[count++] = sum;
    xor_gen(count, (int)length, vectors);
}

void parity_toggle(unsigned cell, char *data, char **checks, size_t length)
{
    parity_sum((char *[]){data, checks[0]}, 3, checks[0], length);
}

static void encode(const struct shape *shape, char **cells, size_t length)
{
    parity_sum(cells, viola_bit(shape->data_cells) - 1, cells[shape->data_cells], length);
}

static void recover(const struct shape *shape, char **cells, uint64_t known, size_t length)
{
    parity_sum(cells, known, cells[viola_lowest_bit(~known)], length);
}

const struct code parity_code = {1, encode, parity_toggle, recover};
