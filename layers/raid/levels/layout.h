/*
 * layout.h: where a level puts data and redundancy, and how it recovers.
 *
 * A stripe is a few rows of one chunk on each member. It holds cells: first those with data, then
 * the checks that a code computes from them. A cell may lie in several places. A level is one file
 * that ends with LAYOUT(), and nothing else names it.
 */
#pragma once

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define MOST_CELLS 32
#define MOST_ROWS 2

struct shape {
    unsigned members, data_cells;
};

/* Any `data_cells` of the cells determine the others, block by block. Buffers are whole blocks, and
 * aligned to them. None of these may wait. */
struct code {
    unsigned parity;
    /* Fills the checks, which follow the data in `cells`. */
    void (*encode)(char **cells, unsigned data, unsigned parity, size_t length);
    /* Adds one cell's share to the checks, or takes it out again. */
    void (*toggle)(char **sums, unsigned parity, unsigned cell, char *contents, size_t length);
    /* Fills the data cells that are not `known`. */
    void (*recover)(char **cells, unsigned data, uint64_t known, size_t length);
};

struct layout {
    const char *level;
    unsigned fewest_members;
    unsigned rows;
    unsigned copies; /* of each cell, or zero for one on each of any number of members */
    const struct code *code;
    bool spreads_blocks; /* neighbouring blocks lie in neighbouring cells */
    /* One bit for each role that has the cell in this row. The pattern repeats within `members`
     * stripes. */
    uint64_t (*place)(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row);
};

/* layout.c */
extern char layout_levels[]; /* separated by '|' */
void layout_register(const struct layout *layout);
const struct layout *layout_at(unsigned index);

/* For the levels with a code: the checks step back by one member with each stripe, and the data
 * follows them around. */
uint64_t place_left_symmetric(const struct shape *shape, uint64_t stripe, unsigned cell,
                              unsigned row);

/* Each cell stays on one member. */
uint64_t place_fixed(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row);

/* The codes with P alone, and with P and Q. */
extern const struct code p_code, pq_code;

#define LAYOUT(...)                                                                                \
    __attribute__((constructor)) static void register_layout(void)                                 \
    {                                                                                              \
        static const struct layout layout = {__VA_ARGS__};                                         \
        layout_register(&layout);                                                                  \
    }
