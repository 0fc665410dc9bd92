/* format.h: what a store keeps on disk and in run-dir. docs/format.md explains each field. */
#pragma once

#include <assert.h>
#include <viola/member.h>
#include <viola/store.h>

#include "base/util.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the format is little-endian");

#define FORMAT_VERSION 1
#define BLOCK_BYTES PAGE_BYTES

/* A holder has two fronts, each with a label, two roots, two rosters and the graph. The first MiB
 * holds nothing else, since that is what a careless command overwrites. */
#define FRONT_COUNT 2
#define FRONT_STRIDE MIB
#define ROOT_OFFSET (4 * KIB)
#define ROOT_BYTES (8 * KIB)
#define ROSTER_OFFSET (20 * KIB)
#define FLUSH_COUNT_OFFSET (28 * KIB) /* in the first front only */
#define GRAPH_OFFSET (32 * KIB)
#define GRAPH_BYTES (96 * KIB)
#define JOURNAL_OFFSET (FRONT_STRIDE + GRAPH_OFFSET + GRAPH_BYTES)

#define LABEL_MAGIC UINT64_C(0x4c424c414c4f4956)   /* "VIOLALBL" */
#define GRAPH_MAGIC UINT64_C(0x465247414c4f4956)   /* "VIOLAGRF" */
#define ROOT_MAGIC UINT64_C(0x544f52414c4f4956)    /* "VIOLAROT" */
#define ROSTER_MAGIC UINT64_C(0x545352414c4f4956)  /* "VIOLARST" */
#define PAGE_MAGIC UINT64_C(0x454750414c4f4956)    /* "VIOLAPGE" */
#define JOURNAL_MAGIC UINT64_C(0x4c4e4a414c4f4956) /* "VIOLAJNL" */
#define TAIL_MAGIC UINT64_C(0x4c4154414c4f4956)    /* "VIOLATAL" */

#define FLUSH_COUNT_MAGIC UINT64_C(0x544e43414c4f4956) /* "VIOLACNT" */

struct uuid {
    uint64_t words[2];
};

/* Starts every block. The checksum covers all of the block that follows it. */
struct seal {
    uint64_t magic;
    uint32_t checksum;
    uint32_t version;
    struct uuid owner;
};

struct geometry {
    uint32_t copies; /* of the journal and of each page, on one holder */
    uint32_t journal_blocks;
    uint64_t spare_pages;
    uint64_t payload_bytes;
    uint64_t data_start;
    uint64_t group_pages, group_bytes;
};

enum label_flag {
    LABEL_READY = 1 << 0, /* the format has been completed */
    LABEL_EXTERNAL = 1 << 1,
    LABEL_SECOND = 1 << 2, /* this is the copy in the second front */
};

/* A later release sets one of these flags before it writes what this one would misread. */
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
    uint32_t flags, slot;
    uint64_t member_id;
    uint64_t layout_hash;
    uint32_t layer_version, schema_flags;
    struct geometry geometry;
    char type[72], name[72];
    uint8_t reserved[184];
    struct mbr mbr; /* the signature that other programs see */
};

struct graph_header {
    struct seal seal;
    uint64_t length; /* of the JSON that follows */
};

/* Each address is a slot plus one in the top byte, then a block number. Zero is no copy. */
#define MOST_COPIES 3
#define EVERY_HOLDER 254
struct place {
    uint64_t addresses[MOST_COPIES];
};

#define POISONED_STAMP UINT64_MAX
struct pointer {
    struct place place;
    uint64_t stamp; /* differs for each version of each page; zero for no page */
};

enum table_index {
    TABLE_OBJECTS = VIOLA_MAX_TABLES,
    TABLE_INTENTS,
    TABLE_DOUBTS,
    TABLE_SPACE,
    TABLE_STALE,
    TABLE_COUNT,
    TABLE_FREE_LIST = 255,
};

struct table_root {
    struct pointer top;
    uint32_t key_words, value_size;
    uint64_t bytes_per_row;
};

#define SAMPLE_COUNT 8
#define METADATA_SLOT VIOLA_MAX_MEMBERS
#define MOST_SLOTS (METADATA_SLOT + 1)

enum seat_flag {
    SEAT_IN = 1 << 0,      /* it takes every write, and its metadata is current */
    SEAT_WHOLE = 1 << 1,   /* and no region of it is stale */
    SEAT_BARRED = 1 << 2,  /* only a person takes it in again */
    SEAT_RETIRED = 1 << 3, /* nothing is allocated on it */
};

#define NO_ROLE 255

struct seat {
    uint64_t id;   /* zero if the slot is vacant */
    uint64_t name; /* a hash */
    /* The generations of the roster and of the root when it went out. */
    uint64_t last_roster, last_root;
    uint32_t tenure;
    uint8_t role, flags;
    uint16_t reserved;
};

/* Who the members are. It is apart from the root, so that one can be dropped in a checkpoint. */
struct roster {
    struct seal seal;
    uint64_t generation;
    uint64_t roles;
    uint64_t origin_identity, origin_fingerprint; /* of the first child when it was formatted */
    struct seat seats[MOST_SLOTS];
    uint64_t last_flushes[MOST_SLOTS]; /* that had completed when each member went out */
    uint8_t reserved[912];
};

/* One sector, so that it cannot tear. */
struct flush_count {
    struct seal seal;
    uint64_t begun, completed;
    uint8_t reserved[464];
};

/* Of a block that was written to a member without a label. A length of zero is no sample. */
struct recent_sample {
    uint64_t offset;
    uint16_t length;
    uint16_t is_withdrawn; /* the block may have been written since */
    uint32_t checksum;
};

struct member_root {
    uint64_t id;
    uint64_t size;
    uint64_t used_blocks, next_block;
    uint64_t arrangement, mixture;
    uint32_t samples[SAMPLE_COUNT];
    uint64_t page_blocks; /* of the used ones, the store's own */
    uint64_t attachments; /* of a child without a label; see node_attachments() */
};

struct root {
    struct seal seal;
    uint64_t generation, session;
    uint32_t is_clean, unused;
    uint64_t table_lsn, record_lsn, payload_start;
    uint64_t next_stamp, next_page, free_count;
    struct pointer free_list;
    struct table_root tables[TABLE_COUNT];
    struct member_root members[MOST_SLOTS];
    uint8_t reserved[1192];
};

struct page_header {
    struct seal seal;
    uint64_t address, stamp;
    uint8_t table, level;
    uint16_t count;
    uint8_t reserved[12];
};
#define PAGE_ROOM (BLOCK_BYTES - sizeof(struct page_header))

#define PLACES_PER_PAGE ((PAGE_ROOM - sizeof(struct pointer)) / sizeof(struct place))
struct free_page {
    struct page_header header;
    struct pointer next;
    struct place places[PLACES_PER_PAGE];
};

/* An LSN is a position in the endless stream of entries. */
#define JOURNAL_ROOM (BLOCK_BYTES - 64)
struct journal_block {
    struct seal seal;
    uint64_t lsn, batch_lsn;
    uint32_t index, length;
    uint64_t reserved;
    uint8_t bytes[JOURNAL_ROOM];
};

#define ENTRY_BYTES 4096
struct entry_header {
    uint32_t size; /* with this header */
    uint32_t flags;
};

enum operation_code {
    OPERATION_PUT = 1,
    OPERATION_DELETE,
    OPERATION_PATCH,
    OPERATION_SET_BITS,
    OPERATION_CLEAR_BITS,
    OPERATION_ADD,   /* to a number of 8 bytes */
    OPERATION_TOUCH, /* writes the key's pages anew */
    /* These have no key. */
    OPERATION_GIVE, /* places for pages */
    OPERATION_WRITE,
};

/* The key follows, and then the data. */
struct operation {
    uint8_t code, table;
    uint16_t size; /* of it all, a multiple of 8 */
    uint16_t offset, length;
    uint64_t words[];
};

struct recorded_write {
    uint32_t slot, length;
    uint64_t offset;
    uint64_t position; /* in the endless stream of payloads */
    uint32_t checksum, reserved;
};

#define STALE_ROW_BYTES 256
#define STALE_ROW_REGIONS (8 * (uint64_t)STALE_ROW_BYTES)

#define SPACE_ROW_BYTES 256
#define SPACE_ROW_BLOCKS (8 * (uint64_t)SPACE_ROW_BYTES)

/* The hardened buffer follows this, and then the ring of entries. */
#define FLIGHT_SLOTS 440
enum tail_loss {
    TAIL_LOST_CACHE = 1 << 0, /* the entries may describe data that a member no longer has */
    TAIL_LOST_CLIENT_WRITES = 1 << 1,
    TAIL_WRITTEN_OFF = 1 << 2, /* as the first, until a parent takes the node back */
};

struct tail_header {
    uint64_t magic, version, boot;
    struct uuid owner;
    uint64_t sessions[2];
    uint64_t head, durable;
    uint64_t hardened_bytes, ring_bytes;
    uint64_t has_failed_flush;
    uint64_t dropped; /* a bit for each slot whose drop the roster may lack */
    uint64_t loss;    /* enum tail_loss */
    uint64_t flushes_completed;
    uint64_t has_last_writes;
    union {
        struct {
            struct span flights[FLIGHT_SLOTS];
            struct recent_sample last_writes[VIOLA_MAX_MEMBERS];
        };
        struct span all_flights[FLIGHT_SLOTS + VIOLA_MAX_MEMBERS]; /* without `has_last_writes` */
    };
};

static_assert(sizeof(struct label) == 512, "a label is one sector");
static_assert(offsetof(struct label, mbr.partitions) == 446, "an MBR has its table there");
static_assert(sizeof(struct root) == ROOT_BYTES, "a root fills its slot");
static_assert(sizeof(struct roster) == BLOCK_BYTES, "a roster is one block");
static_assert(sizeof(struct page_header) == 64, "a page's entries start at byte 64");
static_assert(sizeof(struct journal_block) == BLOCK_BYTES, "a journal block is one block");
static_assert(sizeof(struct tail_header) == 2 * PAGE_BYTES, "hardened buffers are page-aligned");
static_assert(TABLE_OBJECTS == 8 && METADATA_SLOT == 64 && VIOLA_MAX_KEY_WORDS == 4 &&
                  VIOLA_MAX_OBJECT == 256 && VIOLA_UNORDERED == 1,
              "these numbers of the API are stored");
