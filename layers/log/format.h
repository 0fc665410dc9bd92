/* format.h: what the log puts on its members and into its tables. README.md describes it. */
#pragma once

#include <assert.h>

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define GRAIN UINT64_C(16) /* a stored block starts and ends on a multiple of this */

#define MOST_ROLES 16
#define MOST_PARITY 2
#define MOST_ROWS 63 /* rows of a stripe, not counting the headers */
#define MOST_BODY_BYTES VIOLA_MIB
#define MOST_CELLS (MOST_BODY_BYTES / BLOCK_BYTES + MOST_PARITY * MOST_ROWS)
#define MOST_RECORD_BYTES (48 * VIOLA_KIB) /* of a stripe */
#define MOST_SPAN 16                       /* the most tags of a record, and of a group */

/* A stripe has one fragment on each of its members: a header, and then `rows` blocks of 4K, which
 * are called cells. A position counts blocks from the start of a member, and is the same on all. */
struct stripe {
    uint64_t position;     /*  0: of the stripe's headers */
    uint64_t birth;        /*  8: changes each time that the segment is reused */
    uint64_t stamp;        /* 16: the sequence number of a hot stripe; zero for a cold one */
    uint64_t next;         /* 24: the position of the stripe with the next stamp */
    uint64_t flushed;      /* 32: stripes below this stamp were durable when this was sealed */
    uint32_t data_bytes;   /* 40: the body is blocks, and then records */
    uint32_t record_bytes; /* 44 */
    uint32_t rows;         /* 48 */
    uint16_t roles;        /* 52: a bit for each role that has a fragment */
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
    uint16_t offset; /* in the body; this and `length` count grains */
    uint16_t length;
};

enum record_flag {
    RECORD_CONTINUES = 1 << 0, /* the next record belongs to the same group */
};

/* A service's change to some consecutive tags. After `blocks` comes the note, a few bytes of the
 * service's own, padded to 8 bytes. */
struct record {
    uint64_t tag; /* of the first block; the other blocks have the following tags */
    uint16_t service;
    uint8_t span; /* how many tags the record concerns */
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

/* Differs for each record of a buffer, and is below the buffer's size / SMALLEST_RECORD. */
static inline size_t record_number(const struct record *record, const char *records)
{
    return (size_t)((const char *)record - records) / SMALLEST_RECORD;
}

#define for_each_record(item, stripe, records)                                                     \
    for (const struct record *(item) = (const struct record *)(records);                           \
         (const char *)(item) < (records) + (stripe)->record_bytes; (item) = record_after(item))

/* What a service's tables store for a block. The address packs the stripe's position and rows with
 * the block's offset and length, and is never zero. */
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
    TABLE_CATALOG, /* the catalog and the map belong to the logical disks */
    TABLE_MAP,
};

/* The object "geometry". */
struct geometry {
    uint64_t identity;
    uint64_t segment_rows;
};

/* How far replay has got: the tables include every record before this point, and none after it. */
struct cursor {
    uint64_t position, stamp; /* of a stripe */
    uint64_t record;          /* bytes into its records */
    uint64_t clock;           /* counts stripes */
};

struct segment_row {
    uint64_t live; /* the sum of charge_for() over the segment's live blocks */
    uint64_t birth;
    uint64_t written_at; /* by the cursor's clock */
    uint32_t rows;       /* that the segment's stripes take */
    uint16_t roles;
    uint16_t is_cold;
};

struct usage {
    uint64_t charged, blocks;
};
