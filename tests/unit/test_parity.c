/* test_parity.c: P and Q against their definition, for every width and every loss. */
#include <viola/math.h>
#include <viola/parity.h>

#include "fake_host.h"

#define LENGTH 128
#define MOST_DATA 32

static _Alignas(64) char buffers[MOST_DATA + 2][LENGTH], expected[MOST_DATA + 2][LENGTH];
static char *cells[MOST_DATA + 2];

/* Fills `expected` with data, and with P and Q computed byte by byte. */
static void make_stripe(unsigned data, unsigned seed)
{
    for (size_t at = 0; at < LENGTH; at++) {
        unsigned p = 0, q = 0;

        for (unsigned i = data; i-- > 0;) {
            unsigned byte = (unsigned)((at + 1) * (i ? 31 * i : seed) + i) % 256;

            expected[i][at] = (char)byte;
            p ^= byte;
            q = (q << 1 ^ (q & 0x80 ? 0x11d : 0)) ^ byte;
        }
        expected[data][at] = (char)p;
        expected[data + 1][at] = (char)q;
    }
}

static void load_without(uint64_t lost)
{
    memcpy(buffers, expected, sizeof(buffers));
    for (size_t i = 0; i < VIOLA_COUNT_OF(cells); i++)
        cells[i] = buffers[i];
    viola_for_each_bit (i, lost)
        memset(cells[i], 0x5a, LENGTH);
}

static void parity_is_computed_and_updated_as_defined(void **unused)
{
    for (unsigned data = 1; data <= MOST_DATA; data++) {
        for (unsigned parity = 1; parity <= 2; parity++) {
            make_stripe(data, 7);
            load_without(UINT64_C(3) << data);
            viola_parity_compute(cells, data, parity, LENGTH);
            assert_memory_equal(buffers, expected, (size_t)(data + parity) * LENGTH);

            /* Another seed changes only the first cell. */
            make_stripe(data, 11);
            viola_parity_toggle(cells + data, parity, 0, cells[0], LENGTH);
            viola_parity_toggle(cells + data, parity, 0, expected[0], LENGTH);
            assert_memory_equal(cells[data], expected[data], (size_t)parity * LENGTH);
        }
    }
}

static void any_one_or_two_cells_can_be_lost(void **unused)
{
    for (unsigned data = 1; data <= MOST_DATA; data++) {
        make_stripe(data, 7);
        for (unsigned first = 0; first < data + 2; first++) {
            for (unsigned second = first; second < data + 2; second++) {
                uint64_t lost = viola_bit(first) | viola_bit(second);

                load_without(lost);
                viola_parity_recover(cells, data, (viola_bit(data + 2) - 1) & ~lost, LENGTH);
                assert_memory_equal(buffers, expected, (size_t)data * LENGTH);
            }
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(parity_is_computed_and_updated_as_defined),
        cmocka_unit_test(any_one_or_two_cells_can_be_lost),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
