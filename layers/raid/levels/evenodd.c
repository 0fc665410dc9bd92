/*
 * evenodd.c: two parity cells made by XOR alone, after Blaum, Brady, Bruck and Menon.
 *
 * The prime is 257, so that a block is one column of the code: 256 symbols, and an imaginary one of
 * zeroes. The first parity cell sums the rows. The second sums the diagonals, on which cell i is
 * moved down by i symbols, and adds the last diagonal to each of the others.
 */

#include "layout.h"

#define PRIME 257
#define SYMBOLS (PRIME - 1)

typedef uint64_t symbol __attribute__((vector_size(BLOCK_BYTES / SYMBOLS), may_alias));

static void add_moved(symbol *restrict diagonals, const char *block, unsigned cell)
{
    const symbol *restrict symbols = (const symbol *)block;
    unsigned unwrapped = cell ? PRIME - cell : SYMBOLS;

    for (unsigned i = 0; i < unwrapped; i++)
        diagonals[cell + i] ^= symbols[i];
    for (unsigned i = unwrapped; i < SYMBOLS; i++)
        diagonals[i - unwrapped] ^= symbols[i];
}

static void add_cells(symbol *diagonals, char **cells, uint64_t mask, size_t at)
{
    for (; mask; mask &= mask - 1)
        add_moved(diagonals, cells[viola_lowest_bit(mask)] + at, viola_lowest_bit(mask));
}

/* The opposite of add_moved(), given that the imaginary symbol is zero. */
static void extract(char *block, const symbol *diagonals, unsigned cell)
{
    symbol adjuster = diagonals[(SYMBOLS + cell) % PRIME];

    for (unsigned i = 0; i < SYMBOLS; i++)
        ((symbol *)block)[i] = diagonals[i + cell < PRIME ? i + cell : i + cell - PRIME] ^ adjuster;
}

static void encode(char **cells, unsigned data, unsigned parity, size_t length)
{
    viola_parity_compute(cells, data, 1, length);
    for (size_t at = 0; at < length; at += BLOCK_BYTES) {
        symbol diagonals[PRIME] = {0};

        add_cells(diagonals, cells, viola_bit(data) - 1, at);
        extract(cells[data + 1] + at, diagonals, 0);
    }
}

static void toggle(char **sums, unsigned parity, unsigned cell, char *data, size_t length)
{
    viola_parity_toggle(sums, 1, cell, data, length);
    for (size_t at = 0; at < length; at += BLOCK_BYTES) {
        symbol diagonals[PRIME] = {0};

        memcpy(diagonals, sums[1] + at, BLOCK_BYTES);
        add_moved(diagonals, data + at, cell);
        extract(sums[1] + at, diagonals, 0);
    }
}

/* Solves for a cell when `diagonals` is the sum of that cell moved by `first` and moved by `last`.
 * Each known symbol gives the next, starting from the imaginary symbol. */
static void solve_diagonals(char *block, const symbol *diagonals, unsigned first, unsigned last)
{
    symbol adjuster = {0}, previous = {0};

    for (unsigned i = 0; i < PRIME; i++)
        adjuster ^= diagonals[i];
    for (unsigned i = last - first - 1; i != SYMBOLS; i = (i + last - first) % PRIME) {
        previous ^= diagonals[(i + first) % PRIME] ^ adjuster;
        ((symbol *)block)[i] = previous;
    }
}

static void recover(char **cells, unsigned data_cells, uint64_t known, size_t length)
{
    uint64_t data = viola_bit(data_cells) - 1, rows = viola_bit(data_cells);
    uint64_t missing = data & ~known;
    unsigned first = viola_lowest_bit(missing), last = 63 - (unsigned)__builtin_clzll(missing);

    for (size_t at = 0; (first != last || !(known & rows)) && at < length; at += BLOCK_BYTES) {
        symbol diagonals[PRIME] = {0};

        memcpy(diagonals, cells[data_cells + 1] + at, BLOCK_BYTES);
        add_cells(diagonals, cells, data & known, at);
        if (first == last) {
            extract(cells[first] + at, diagonals, first);
            continue;
        }
        /* The row parity gives the sum of both missing cells, which eliminates the last one. */
        for (uint64_t rest = known & (data | rows); rest; rest &= rest - 1)
            add_moved(diagonals, cells[viola_lowest_bit(rest)] + at, last);
        solve_diagonals(cells[first] + at, diagonals, first, last);
    }
    if (known & rows)
        viola_parity_recover(cells, data_cells, (data | rows) & ~viola_bit(last), length);
}

static const struct code code = {2, encode, toggle, recover};

LAYOUT(.level = "evenodd", .fewest_members = 4, .rows = 1, .copies = 1, .code = &code,
       .place = place_left_symmetric)
