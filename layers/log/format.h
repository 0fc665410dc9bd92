/* format.h: what the log puts on its members and into its tables. README.md describes it. */
#pragma once

#include <assert.h>

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define GRAIN UINT64_C(16) /* a stored block starts and ends on a multiple of this */

#define MOST_ROLES 16
#define MOST_PARITY 2
#define MOST_ROWS 63 /* of a stripe, after the row of headers */
#define MOST_BODY_BYTES VIOLA_MIB
#define MOST_CELLS (MOST_BODY_BYTES / BLOCK_BYTES + MOST_PARITY * MOST_ROWS)
#define MOST_RECORD_BYTES (48 * VIOLA_KIB) /* of a stripe */
#define MOST_SPAN 16                       /* tags of a record, and of a group */

/* A position counts blocks from the start of a member, and is the same on all of them. */
struct stripe {
    uint64_t position;     /*  0: of its headers */
    uint64_t birth;        /*  8: differs for each use of its segment */
    uint64_t stamp;        /* 16: one more than that of the stripe before it; zero if it is cold */
    uint64_t next;         /* 24: the position of the stripe with the next stamp */
    uint64_t flushed;      /* 32: stripes below this stamp were durable when it was sealed */
    uint32_t data_bytes;   /* 40: the body is blocks, and then records */
    uint32_t record_bytes; /* 44 */
    uint32_t rows;         /* 48 */
    uint16_t roles;        /* 52: a bit for each that has a fragment */
    uint16_t parity;       /* 54 */
};

#define HEADER_MAGIC UINT64_C(0x474f4c414c4f4956) /* VIOLALOG */

/* The first block of every fragment. */
struct header {
    uint64_t magic;             /*  0 */
    uint32_t crc;               /*  8: of the rest of the block */
    uint32_t reserved;          /* 12 */
    uint64_t identity;          /* 16: of the log */
    struct stripe stripe;       /* 24 */
    uint32_t cells[MOST_CELLS]; /* 80: the CRC of each block of each fragment */
};
static_assert(offsetof(struct header, cells) == 80 && sizeof(struct header) <= BLOCK_BYTES,
              "the layout has changed");

struct stored_block {
    uint32_t crc;
    uint16_t offset; /* in the body; both count grains */
    uint16_t length;
};

enum record_flag {
    RECORD_CONTINUES = 1 << 0, /* the next is of the same group */
};

/* The note follows the blocks, padded to 8 bytes. */
struct record {
    uint64_t tag; /* of the first block; the others count on from it */
    uint16_t service;
    uint8_t span; /* the tags that it concerns */
    uint8_t block_count;
    uint8_t note_bytes;
    uint8_t flags;
    uint16_t reserved;
    struct stored_block blocks[];
};
static_assert(sizeof(struct record) == 16, "the layout has changed");

/* A record has a block or a note. */
#define SMALLEST_RECORD (sizeof(struct record) + sizeof(struct stored_block))

static inline size_t record_size_for(size_t blocks, size_t note_bytes)
{
    return sizeof(struct record) + blocks * sizeof(struct stored_block) +
           viola_round_up(note_bytes, 8);
}

static inline size_t record_size(const struct record *record)
{
    return record_size_for(record->block_count, record->note_bytes);
}

static inline const struct record *record_after(const struct record *record)
{
    return (const struct record *)((const char *)record + record_size(record));
}

#define for_each_record(item, stripe, records)                                                     \
    for (const struct record *(item) = (const struct record *)(records);                           \
         (const char *)(item) < (records) + (stripe)->record_bytes; (item) = record_after(item))

/* What a service keeps of a block. An address is never zero. */
struct __attribute__((packed, aligned(4))) pointer {
    uint64_t address;
    uint32_t crc;
};

#define MOST_POSITIONS (UINT64_C(1) << 34)

static inline struct pointer pointer_to(uint64_t position, uint64_t rows,
                                        const struct stored_block *block)
{
    return (struct pointer){position << 30 | rows << 24 | (uint64_t)block->offset << 8 |
                                (block->length - 1U),
                            block->crc};
}

static inline void record_pointers(const struct stripe *stripe, const struct record *record,
                                   struct pointer *blocks)
{
    for (size_t i = 0; i < record->block_count; i++)
        blocks[i] = pointer_to(stripe->position, stripe->rows, &record->blocks[i]);
}

static inline uint64_t address_position(uint64_t address)
{
    return address >> 30;
}

static inline uint32_t address_rows(uint64_t address)
{
    return address >> 24 & MOST_ROWS;
}

static inline uint64_t address_offset(uint64_t address)
{
    return (address >> 8 & UINT16_MAX) * GRAIN;
}

static inline uint64_t address_length(uint64_t address)
{
    return ((address & UINT8_MAX) + 1) * GRAIN;
}

enum table {
    TABLE_CURSOR,
    TABLE_SEGMENTS,
    TABLE_USAGE,
    TABLE_CATALOG, /* these two are the logical disks' */
    TABLE_MAP,
};

/* The object "geometry". */
struct geometry {
    uint64_t identity;
    uint64_t segment_rows;
};

/* The tables have the effect of every record before this one, and of no other. */
struct cursor {
    uint64_t position, stamp; /* of a stripe */
    uint64_t record;          /* bytes into its records */
    uint64_t clock;           /* counts stripes */
};

struct segment_row {
    uint64_t live; /* the charges of the blocks that services keep there */
    uint64_t birth;
    uint64_t written_at; /* by the cursor's clock */
    uint32_t rows;       /* that its stripes take */
    uint16_t roles;
    uint16_t is_cold;
};

struct usage {
    uint64_t charged, blocks;
};
