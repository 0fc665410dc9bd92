/*
 * format.h: every byte that a store keeps on disk and in run-dir. See also docs/format.md.
 *
 * A holder is a child that carries the store: every member, or else only the `metadata` node. It
 * has two label areas, then the journal, spare pages, the payload ring, and groups of pages and
 * data (see struct geometry). A comment that starts with a number gives the field's offset.
 *
 * To read a store:
 *  1. Read a label from either area. It gives the UUID and the geometry.
 *  2. Take the valid member table with the highest generation. It says which members are in.
 *  3. Take their valid root with the highest generation. It points to each table's top page.
 *  4. Apply the journal's entries from the root's `table_lsn` on, and then those of the tail.
 */
#pragma once

#include <assert.h>
#include <viola/loan.h>
#include <viola/math.h>
#include <viola/member.h>
#include <viola/store.h>

#include "base/util.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the format is little-endian");

#define FORMAT_VERSION 1
#define BLOCK_BYTES PAGE_BYTES

/* A label area starts with the label. Roots and member tables come in pairs: even generation, then
 * odd. The first MiB holds nothing but an area, since a careless command may overwrite it. */
#define AREA_COUNT 2
#define AREA_STRIDE MIB
#define ROOT_OFFSET (4 * KIB)
#define ROOT_BYTES (8 * KIB)
#define MEMBER_TABLE_OFFSET (20 * KIB)
#define FLUSH_COUNT_OFFSET (28 * KIB)        /* in the first area only */
#define HINT_OFFSET (AREA_STRIDE + 28 * KIB) /* in the second area only */
#define CONFIG_OFFSET (32 * KIB)
#define CONFIG_BYTES (96 * KIB)
#define JOURNAL_OFFSET (AREA_STRIDE + CONFIG_OFFSET + CONFIG_BYTES)

#define LABEL_MAGIC UINT64_C(0x4c424c414c4f4956)        /* "VIOLALBL" */
#define CONFIG_MAGIC UINT64_C(0x465247414c4f4956)       /* "VIOLAGRF" */
#define ROOT_MAGIC UINT64_C(0x544f52414c4f4956)         /* "VIOLAROT" */
#define MEMBER_TABLE_MAGIC UINT64_C(0x545352414c4f4956) /* "VIOLARST" */
#define PAGE_MAGIC UINT64_C(0x454750414c4f4956)         /* "VIOLAPGE" */
#define JOURNAL_MAGIC UINT64_C(0x4c4e4a414c4f4956)      /* "VIOLAJNL" */
#define TAIL_MAGIC UINT64_C(0x4c4154414c4f4956)         /* "VIOLATAL" */
#define FLUSH_COUNT_MAGIC UINT64_C(0x544e43414c4f4956)  /* "VIOLACNT" */
#define HINT_MAGIC UINT64_C(0x544e48414c4f4956)         /* "VIOLAHNT" */

struct uuid {
    uint64_t words[2];
};

/* The header of every structure on disk. */
struct seal {
    uint64_t magic;    /* 0 */
    uint32_t checksum; /* 8: CRC-32C from byte 12 to the end of the structure */
    uint32_t version;  /* 12: FORMAT_VERSION */
    struct uuid owner; /* 16: the store's UUID */
};

/* seal.c. `owner` may be NULL, to accept a block of any store. */
bool is_sealed(const void *block, size_t length, uint64_t magic, const struct uuid *owner);
void seal_block(void *block, size_t length, uint64_t magic, struct uuid owner);
uint32_t checksum_of(const void *data, size_t length);
bool uuids_are_equal(struct uuid a, struct uuid b);
const char *uuid_text(struct uuid uuid); /* interned */

/* What follows JOURNAL_OFFSET, in order. The copies of a region lie one after the other. */
struct geometry {
    uint32_t copies; /* of the journal and of each page, on one holder */
    uint32_t journal_blocks;
    uint64_t spare_pages;              /* pages 0 and up */
    uint64_t payload_bytes;            /* a ring with the data of recorded writes */
    uint64_t data_start;               /* groups repeat from this offset to the end */
    uint64_t group_pages, group_bytes; /* a group is further pages, and then the layer's data */
};

enum label_flag {
    LABEL_READY = 1 << 0,    /* formatting has been completed */
    LABEL_EXTERNAL = 1 << 1, /* this holder is a `metadata` node */
    LABEL_SECOND = 1 << 2,   /* this is the copy in the second area */
};

/* A later release sets one of these flags before it writes what this release would misread. */
#define LABEL_REQUIRED_FEATURES UINT32_C(0xffff0000)

struct mbr_partition {
    uint8_t status, first_chs[3], type, last_chs[3];
    uint32_t first_sector, sector_count;
} __attribute__((packed));

/* The last 72 bytes of a master boot record. */
struct mbr {
    uint32_t disk_id;
    uint16_t reserved;
    struct mbr_partition partitions[4];
    uint16_t magic;
};

/* One sector, so that it cannot tear. */
struct label {
    struct seal seal;
    uint32_t flags, slot; /* 32: enum label_flag; this holder's index in the member table */
    uint64_t member_id;   /* 40: as in that slot, or else this is a former member */
    uint64_t layout_hash; /* 48: of the keys that decide where the layer's data lies */
    uint32_t layer_version, schema_flags; /* 56: from the layer's struct viola_schema */
    struct geometry geometry;             /* 64 */
    char type[72], name[72];              /* 112: of the layer and the node, padded with NULs */
    uint8_t reserved[184];
    struct mbr mbr; /* 440: the signature that other programs see */
};

/* JSON follows: {"holder", "written", "sections"}. A section is {"type", "name", "keys"}, with a
 * [key, value] pair for each key. A disk also has "path-key", and "id" and "size" if it was open.
 */
struct config_header {
    struct seal seal;
    uint64_t length; /* 32: of the JSON */
};

/* Where the copies of a block lie. An address has the member's slot plus one in its top byte, and
 * a block number below that. An address of zero is no copy. */
#define MOST_COPIES 3
#define ROLE_SLOT 128    /* plus a role, as a slot: each member of that role has a copy */
#define EVERY_HOLDER 254 /* as a slot: each holder has a copy at this block */
struct place {
    uint64_t addresses[MOST_COPIES];
};

static inline uint64_t address_of(unsigned slot, uint64_t offset)
{
    return (uint64_t)(slot + 1) << 56 | offset / BLOCK_BYTES;
}

static inline unsigned address_slot(uint64_t address)
{
    return (unsigned)(address >> 56) - 1;
}

static inline uint64_t address_offset(uint64_t address)
{
    return (address & ((UINT64_C(1) << 56) - 1)) * BLOCK_BYTES;
}

static inline struct span blocks_touched(uint64_t offset, uint64_t length)
{
    return (struct span){offset / BLOCK_BYTES, divide_up(offset + length, BLOCK_BYTES)};
}

#define POISONED_STAMP UINT64_MAX /* the page was damaged, and must never be read again */
struct pointer {
    struct place place;
    uint64_t stamp; /* differs for each version of each page; zero for no page */
};

/* Tables 0 to 7 are the layer's. */
enum table_index {
    TABLE_OBJECTS = VIOLA_MAX_TABLES, /* a name of 32 bytes to a value of 256 */
    TABLE_INTENTS,                    /* an index to a range of bytes that may be being written */
    TABLE_DOUBTS,                     /* an index to a range that a crash may have left torn */
    TABLE_SPACE,                      /* bitmaps of each member's allocated blocks, or else loans */
    TABLE_STALE,                      /* bitmaps of the MiBs that each member has missed */
    TABLE_COUNT,
    TABLE_FREE_LIST = 255, /* no table: it marks a struct free_page */
};

/* The value in a table of bitmaps is one row of a slot's bitmap, with the lowest bit first. */
#define BITMAP_ROW_BYTES 256
#define BITMAP_ROW_BITS (8 * (uint64_t)BITMAP_ROW_BYTES)
#define SCATTERED_SLOT 254  /* in TABLE_STALE: a bit for each region to be defragmented */
#define UNVERIFIED_SLOT 255 /* in TABLE_STALE: a bit for each unverified block of the node */

static inline uint64_t bitmap_key(uint64_t slot, uint64_t row)
{
    return slot << 56 | row;
}

/* A range that the layer has lent to the store for pages. Its key is in TABLE_SPACE. */
struct loan_row {
    uint64_t offset, length;      /* 0: in the layer's data, on each of the members */
    uint64_t roles;               /* 16 */
    uint32_t copies, is_recalled; /* 24 */
};

union loan_value {
    uint8_t bytes[BITMAP_ROW_BYTES];
    struct loan_row row;
};

#define LOAN_SLOT 255
#define PLACES_PER_RUN (VIOLA_LOAN_UNIT / BLOCK_BYTES)

static inline uint64_t loan_key(uint64_t serial)
{
    return bitmap_key(LOAN_SLOT, serial);
}

struct table_root {
    struct pointer top;
    uint32_t key_words, value_size; /* 32: a key's words have 8 bytes; a value's size is in bytes */
    uint64_t bytes_per_row;         /* 40: of data for each row, to set aside enough pages */
};

#define SAMPLE_COUNT 8
#define METADATA_SLOT VIOLA_MAX_MEMBERS /* of the `metadata` node */
#define MOST_SLOTS (METADATA_SLOT + 1)

enum slot_flag {
    SLOT_IN = 1 << 0,      /* the member takes every write, and its metadata is current */
    SLOT_WHOLE = 1 << 1,   /* it is in, and none of its regions is stale */
    SLOT_BARRED = 1 << 2,  /* only `violactl accept` takes it in again */
    SLOT_RETIRED = 1 << 3, /* nothing is allocated on it */
};

#define NO_ROLE 255                 /* of a spare */
#define LACKS_EVERYTHING UINT64_MAX /* as `last_root`: the member's data counts for nothing */

struct slot {
    uint64_t id;                    /* 0: random; zero if the slot is vacant */
    uint64_t name;                  /* 8: a hash of the child's name */
    uint64_t last_table, last_root; /* 16: their generations when the member went out */
    uint32_t tenure;                /* 32: counts the times that the member has come in */
    uint8_t role, flags;            /* 36: its position in the layer's layout; enum slot_flag */
    uint16_t reserved;
};

static inline bool slot_has_role(const struct slot *entry)
{
    return entry->id && entry->role != NO_ROLE;
}

static inline uint64_t slot_role_bit(const struct slot *entry)
{
    return slot_has_role(entry) ? viola_bit(entry->role) : 0;
}

/* It is not part of the root, so that a member can be dropped in the middle of a checkpoint. */
struct member_table {
    struct seal seal;
    uint64_t generation;                          /* 32 */
    uint64_t roles;                               /* 40: a bit for each role */
    uint64_t origin_identity, origin_fingerprint; /* 48: of the first child, at formatting */
    struct slot slots[MOST_SLOTS];                /* 64 */
    uint64_t last_flushes[MOST_SLOTS];            /* 2664: completed when each member went out */
    uint8_t redundancy;                           /* 3184: plus one; zero is as formatted */
    uint8_t padding[7];
    uint64_t extra_roles; /* 3192: see `is_extra` in viola/member.h */
    uint8_t reserved[896];
};

/* One sector, so that it cannot tear. members/flush_count.c explains its use. */
struct flush_count {
    struct seal seal;
    uint64_t begun, completed; /* 32 */
    uint8_t reserved[464];
};

struct hint {
    struct seal seal;
    uint64_t value; /* 32: its meaning is the layer's */
};

/* A checksum of a block that was written to a member. members/recent.c explains its use. */
struct recent_sample {
    uint64_t offset;
    uint16_t length;       /* 8: zero for no sample */
    uint16_t is_withdrawn; /* 10: the block may have been written since */
    uint32_t checksum;     /* 12: CRC-32C */
};

struct member_root {
    uint64_t id;
    uint64_t size;                         /* 8: the bytes of the child that the store uses */
    uint64_t used_blocks, next_block;      /* 16: allocated blocks; where the next search starts */
    uint64_t identity, unordered_identity; /* 32: hashes of the disks beneath the child */
    uint32_t samples[SAMPLE_COUNT]; /* 48: of a child without a label; see child_identity.c */
    uint64_t page_blocks;           /* 80: the allocated blocks that are for pages */
    uint64_t attachments;           /* 88: of a child without a label; see node_attachments() */
};

struct root {
    struct seal seal;
    uint64_t generation, session;   /* 32: the session is random, and new at each opening */
    uint32_t is_clean, is_trimmed;  /* 48: closed in order; thin members then held no freed block */
    uint64_t table_lsn, record_lsn; /* 56: tables and recorded writes are replayed from here */
    uint64_t payload_start;         /* 72: the oldest position in the payload ring that is valid */
    uint64_t next_stamp, next_page; /* 80: the first that have never been used */
    uint64_t free_count;            /* 96: of places in the free list */
    struct pointer free_list;       /* 104 */
    struct table_root tables[TABLE_COUNT];  /* 136 */
    struct member_root members[MOST_SLOTS]; /* 760: by slot */
    uint64_t current_loan, next_lent_place; /* 7000: the first place of a loan that is unused */
    uint64_t recalled_places;               /* 7016: those that a page or a free list still has */
    uint64_t has_page_limit, page_limit;    /* 7024: fixed pages from this one on are recalled */
    uint64_t page_end;                      /* 7040: or have been given up, from this one on */
    uint64_t old_count;                     /* 7048: of places in `old_list` */
    struct pointer old_list; /* 7056: a second free list, which a recall is emptying */
    uint8_t reserved[1104];
};

/* Entries follow, sorted by key. In a leaf, an entry is the key and the value padded to 8 bytes.
 * In an inner page it is the key and a struct pointer, and the first entry's key is ignored. */
struct page_header {
    struct seal seal;
    uint64_t address, stamp; /* 32: as in the pointer, to expose lost and misdirected writes */
    uint8_t table, level;    /* 48: leaves have level zero */
    uint16_t count;          /* 50: of entries, or of places */
    uint8_t reserved[12];
};
#define PAGE_ROOM (BLOCK_BYTES - sizeof(struct page_header))

#define PLACES_PER_PAGE ((PAGE_ROOM - sizeof(struct pointer)) / sizeof(struct place))
struct free_page {
    struct page_header header;
    struct pointer next;
    struct place places[PLACES_PER_PAGE];
};

/* The journal is a ring of these blocks, which carry an endless stream of entries. An LSN (log
 * sequence number) is a position in that stream. Each sync writes one batch of new blocks. */
#define JOURNAL_ROOM (BLOCK_BYTES - 64)
struct journal_block {
    struct seal seal;
    uint64_t lsn, batch_lsn; /* 32: of the first byte of this block, and of its batch */
    uint32_t index, length;  /* 48: this block's in the ring; of the used part of `bytes` */
    uint64_t reserved;
    uint8_t bytes[JOURNAL_ROOM];
};

/* An entry is one transaction: this header, and then operations. */
#define ENTRY_BYTES 4096
struct entry_header {
    uint32_t size;  /* with this header; at most ENTRY_BYTES */
    uint32_t flags; /* VIOLA_UNORDERED or zero */
};

/* An absent value counts as zeroes. PATCH and CLEAR_BITS delete a value that they leave zero. */
enum operation_code {
    OPERATION_PUT = 1,
    OPERATION_DELETE,
    OPERATION_PATCH,      /* copies the data to `offset` in the value */
    OPERATION_SET_BITS,   /* `offset` and `length` count bits, and there is no data */
    OPERATION_CLEAR_BITS, /* like SET_BITS */
    OPERATION_ADD,        /* adds the data to the number of 8 bytes at `offset` */
    OPERATION_TOUCH,      /* has the pages on the way to the key written anew */
    OPERATION_GIVE,       /* no key; the data is places that become free for pages */
    OPERATION_WRITE,      /* no key; the data is a struct recorded_write */
};

struct operation {
    uint8_t code, table;
    uint16_t size;           /* of the whole operation, a multiple of 8 */
    uint16_t offset, length; /* within the value; of the data */
    uint64_t words[];        /* the key, and then the data */
};

/* A write that recovery repeats. Its data is in the payload ring of its member, or of the
 * `metadata` node, at `position` modulo `payload_bytes`. */
struct recorded_write {
    uint32_t slot, length;
    uint64_t offset; /* in the layer's data on that member */
    uint64_t position;
    uint32_t checksum, reserved; /* CRC-32C of the data */
};

#define FLIGHT_SLOTS 440
enum tail_loss {
    TAIL_LOST_CACHE = 1 << 0, /* the entries may describe data that a member no longer has */
    TAIL_LOST_CLIENT_WRITES = 1 << 1, /* and clients had written some of that data */
    TAIL_WRITTEN_OFF = 1 << 2,        /* like TAIL_LOST_CACHE, until a parent takes the node back */
};

/* The tail is a file in run-dir with the entries that are not in the journal yet. The layer's
 * hardened buffer follows this header, and then a ring of entries, indexed by LSN. */
struct tail_header {
    uint64_t magic, version, boot;       /* 0: the tail is valid only in the boot with this hash */
    struct uuid owner;                   /* 24 */
    uint64_t sessions[2];                /* 40: the root must have one of these */
    uint64_t head, durable;              /* 56: the LSNs at which the tail and the journal end */
    uint64_t hardened_bytes, ring_bytes; /* 72 */
    uint64_t has_failed_flush;           /* 88: recovery then doubts all intents */
    uint64_t dropped;           /* 96: a bit for each slot whose drop the member table may lack */
    uint64_t loss;              /* 104: enum tail_loss */
    uint64_t flushes_completed; /* 112: as in struct flush_count */
    uint64_t has_last_writes;   /* 120: selects the half of the union */
    union {
        struct {
            struct span flights[FLIGHT_SLOTS]; /* 128: the ranges that are being written */
            struct recent_sample last_writes[VIOLA_MAX_MEMBERS]; /* 7168: by slot */
        };
        struct span all_flights[FLIGHT_SLOTS + VIOLA_MAX_MEMBERS]; /* without `has_last_writes` */
    };
};

static_assert(sizeof(struct label) == 512, "a label is one sector");
static_assert(offsetof(struct label, mbr.partitions) == 446, "an MBR has its table there");
static_assert(sizeof(struct root) == ROOT_BYTES, "a root fills its slot");
static_assert(sizeof(struct member_table) == BLOCK_BYTES, "a member table is one block");
static_assert(sizeof(struct page_header) == 64, "a page's entries start at byte 64");
static_assert(sizeof(struct journal_block) == BLOCK_BYTES, "a journal block is one block");
static_assert(sizeof(struct tail_header) == 2 * PAGE_BYTES, "hardened buffers are page-aligned");
static_assert(TABLE_OBJECTS == 8 && METADATA_SLOT == 64 && VIOLA_MAX_KEY_WORDS == 4 &&
                  VIOLA_MAX_OBJECT == 256 && VIOLA_UNORDERED == 1,
              "these numbers of the API are stored");
