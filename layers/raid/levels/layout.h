/*
 * layout.h: where a level puts data and parity, and how it reconstructs data.
 *
 * A stripe is one or two rows, and a row is one chunk on each member. A stripe holds cells of one
 * chunk each: first the data cells, then the parity cells that an erasure code computes from them.
 * A cell may have copies on several members. Each level is one file that ends with LAYOUT().
 */
#pragma once

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define MOST_CELLS 32
#define MOST_ROWS 2

struct shape {
    unsigned members, data_cells;
};

/* An erasure code: any `data_cells` of the cells determine the others, block by block. Buffers are
 * whole, aligned blocks. The functions work like those in viola/parity.h, and must not wait. */
struct code {
    unsigned parity;
    void (*encode)(char **cells, unsigned data, unsigned parity, size_t length);
    void (*toggle)(char **sums, unsigned parity, unsigned cell, char *contents, size_t length);
    void (*recover)(char **cells, unsigned data, uint64_t known, size_t length);
};

struct layout {
    const char *level;
    unsigned fewest_members;
    unsigned rows;
    unsigned copies; /* of each cell; zero means one on every member */
    const struct code *code;
    bool spreads_blocks; /* neighbouring blocks lie in neighbouring cells */
    /* Returns one bit for each role that has the cell in this row. The pattern must repeat within
     * `members` stripes. */
    uint64_t (*place)(const struct shape *shape, uint64_t stripe, unsigned cell, unsigned row);
};

/* layout.c */
extern char layout_levels[]; /* separated by '|' */
void layout_register(const struct layout *layout);
const struct layout *layout_at(unsigned index);

/* The parity moves back by one member with each stripe, and the data starts right after it. */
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
