/* parity.c: P is the XOR of the data columns, and Q weighs column i by 2^i in GF(256). */
#include <isa-l.h>
#include <string.h>

#include "stripe.h"

void parity_compute(unsigned data, unsigned parity, size_t length, void **cells)
{
    if (data == 1)
        for (unsigned i = 1; i <= parity; i++)
            memcpy(cells[i], cells[0], length);
    else if (parity == 1)
        xor_gen((int)data + 1, (int)length, cells);
    else if (parity == 2)
        pq_gen((int)data + 2, (int)length, cells);
}

static void restore_data(unsigned data, unsigned parity, size_t length, void **cells, uint64_t bad)
{
    uint8_t code[MOST_ROLES * MOST_ROLES], known[sizeof(code)], inverse[sizeof(code)];
    uint8_t wanted[MOST_PARITY * MOST_ROLES], tables[32 * sizeof(wanted)];
    uint8_t *sources[MOST_ROLES], *targets[MOST_PARITY];
    size_t target_count = 0;

    gf_gen_rs_matrix(code, (int)(data + parity), (int)data);
    for (size_t column = 0, found = 0; found < data; column++) {
        if (bad & viola_bit(column))
            continue;
        memcpy(known + found * data, code + column * data, data);
        sources[found++] = cells[column];
    }
    gf_invert_matrix(known, inverse, (int)data);
    viola_for_each_bit (column, bad & (viola_bit(data) - 1)) {
        memcpy(wanted + target_count * data, inverse + column * data, data);
        targets[target_count++] = cells[column];
    }
    ec_init_tables((int)data, (int)target_count, wanted, tables);
    ec_encode_data((int)length, (int)data, (int)target_count, tables, sources, targets);
}

void parity_restore(unsigned data, unsigned parity, size_t length, void **cells, uint64_t bad)
{
    if (bad & (viola_bit(data) - 1))
        restore_data(data, parity, length, cells, bad);
    if (bad >> data)
        parity_compute(data, parity, length, cells);
}
