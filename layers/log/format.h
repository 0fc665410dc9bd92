/* format.h: what the log puts on its members and into its tables. README.md describes it. */
#pragma once

#include <assert.h>

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define GRAIN UINT64_C(16) /* a stored block starts and ends on a multiple of this */

#define MOST_ROLES 32
#define MOST_PARITY 2
#define MOST_SPAN 16 /* the most tags of a record, and of a group */

/* The limits of a narrow stripe, which has up to 16 roles. The rows do not count the headers. */
#define NARROW_ROLES 16
#define NARROW_ROWS 63
#define NARROW_BODY_BYTES VIOLA_MIB
#define NARROW_RECORD_BYTES (48 * VIOLA_KIB)

/* A wide stripe may be twice as large, so that its headers take no larger a share. */
#define WIDE_ROWS 31
#define MOST_BODY_BYTES (2 * NARROW_BODY_BYTES)
#define MOST_RECORD_BYTES (2 * NARROW_RECORD_BYTES)
#define MOST_CELLS (MOST_BODY_BYTES / BLOCK_BYTES + MOST_PARITY * WIDE_ROWS)

/* The roles that hold a segment's stripes, and how many of each stripe's columns are parity. */
struct shape {
    uint16_t high_roles, low_roles; /* a bit for each role from 16 on, and for each below */
    uint16_t parity;
};

static inline struct shape shape_of(uint64_t roles, uint64_t parity)
{
    return (struct shape){(uint16_t)(roles >> 16), (uint16_t)roles, (uint16_t)parity};
}

static inline uint64_t shape_roles(struct shape shape)
{
    return (uint64_t)shape.high_roles << 16 | shape.low_roles;
}

static inline unsigned shape_width(struct shape shape)
{
    return viola_count_bits(shape_roles(shape));
}

/* The columns that hold data. A shape without any cannot be used. */
static inline unsigned shape_columns(struct shape shape)
{
    return shape_width(shape) - (unsigned)viola_min(shape.parity, shape_width(shape));
}

static inline bool shape_is_wide(struct shape shape)
{
    return shape_width(shape) > NARROW_ROLES;
}

static inline bool shapes_are_equal(struct shape a, struct shape b)
{
    return shape_roles(a) == shape_roles(b) && a.parity == b.parity;
}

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
    uint8_t rows;          /* 48 */
    uint8_t omitted;    /* 49: the shape's last data columns, which a short stripe can do without */
    struct shape shape; /* 50: each of its roles has a fragment, unless its column is omitted */
};

/* The columns that the stripe has: all of them, and those that hold data. */
static inline unsigned stripe_width(const struct stripe *stripe)
{
    return shape_width(stripe->shape) - stripe->omitted;
}

static inline unsigned stripe_columns(const struct stripe *stripe)
{
    return shape_columns(stripe->shape) - stripe->omitted;
}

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

/* The offset in the body and the length count grains. Only a wide stripe needs `high_offset`. */
struct stored_block {
    uint32_t crc;
    uint32_t offset : 16, length : 15, high_offset : 1;
};

static inline struct stored_block block_at(uint32_t crc, uint64_t offset, uint64_t length)
{
    return (struct stored_block){crc, offset / GRAIN & UINT16_MAX, (uint32_t)(length / GRAIN),
                                 offset >= NARROW_BODY_BYTES};
}

static inline uint64_t block_offset(const struct stored_block *block)
{
    return block->offset * GRAIN + block->high_offset * NARROW_BODY_BYTES;
}

static inline uint64_t block_length(const struct stored_block *block)
{
    return block->length * GRAIN;
}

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
 * the block's offset and length, and is never zero. A wide stripe has few rows, which leaves their
 * top bit for `high_offset`. */
struct __attribute__((packed, aligned(4))) pointer {
    uint64_t address;
    uint32_t crc;
};

#define MOST_POSITIONS (UINT64_C(1) << 34)

static inline struct pointer pointer_to(uint64_t position, uint64_t rows,
                                        const struct stored_block *block)
{
    rows |= block->high_offset ? WIDE_ROWS + 1 : 0;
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

/* `shape` is that of the address's segment. */
static inline uint16_t address_rows(uint64_t address, struct shape shape)
{
    return address >> 24 & (shape_is_wide(shape) ? WIDE_ROWS : NARROW_ROWS);
}

static inline uint64_t address_offset(uint64_t address, struct shape shape)
{
    bool is_high = (address >> 24 & NARROW_ROWS) != address_rows(address, shape);

    return (address >> 8 & UINT16_MAX) * GRAIN + (is_high ? NARROW_BODY_BYTES : 0);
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

/* The version of this format. Version 0 has one parity, and up to 16 members of one size. */
#define LOG_VERSION 1

/* The object "geometry". */
struct geometry {
    uint64_t identity;
    uint64_t segment_rows;
    uint32_t first_parity;     /* the key `parity` at `init` */
    uint32_t has_first_parity; /* version 0 lacks it, but cannot have changed its parity */
};

/* How far replay has got: the tables include every record before this point, and none after it. */
struct cursor {
    uint64_t position, stamp; /* of a stripe */
    uint64_t record;          /* bytes into its records */
    uint64_t clock;           /* counts stripes */
};

enum segment_kind {
    SEGMENT_HOT,  /* has stripes that the services have appended */
    SEGMENT_COLD, /* has stripes of blocks that were moved there */
};

/* A segment has no row if it has never been written, or has been trimmed since. */
struct segment_row {
    uint64_t live; /* the sum of charge_for() over the segment's live blocks */
    uint64_t birth;
    uint64_t written_at : 48, high_roles : 16; /* the time is by the cursor's clock */
    uint32_t rows;                             /* that the segment's stripes take */
    uint16_t low_roles;
    uint8_t kind;          /* enum segment_kind */
    uint8_t parity_change; /* the segment's parity, XOR the geometry's `first_parity` */
};
static_assert(sizeof(struct segment_row) == 32, "the layout has changed");

struct usage {
    uint64_t charged, blocks;
};
