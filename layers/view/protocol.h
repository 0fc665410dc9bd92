/*
 * protocol.h: the messages between the daemon and its workers, which are always of the same build.
 *
 * Each worker has one socket to the daemon, and a message is one packet. A pipeline's data goes
 * through a ring of shared memory between each two stages. The producer fills the ring's slots with
 * consecutive chunks, from the offset of the consumer's last seek. The daemon relays the messages.
 */
#pragma once

#include <sys/stat.h>

#include <viola/applet.h>
#include <viola/math.h>

#define PROTOCOL_VERSION 2

enum {
    CHANNEL_FD = 3,
    INPUT_FD,
    OUTPUT_FD,
};

#define CHUNK_BYTES (256 * VIOLA_KIB)
#define RING_SLOTS 8
#define RING_BYTES (RING_SLOTS * CHUNK_BYTES)
#define UNKNOWN_SIZE UINT64_MAX
#define PAST_THE_END (UINT64_C(1) << 62)

#define LONGEST_REASON 600
#define LARGEST_KEY (32 * VIOLA_KIB)
#define LARGEST_PAYLOAD (48 * VIOLA_KIB)
#define LINE_BYTES (16 * VIOLA_KIB) /* the unit in which the finder reads the file system */
#define LONGEST_PATH 4095

enum message_type {
    /* For an applet, payload: struct start. For a finder, offset: the version; length: whether to
     * list; payload: struct list_request. */
    MESSAGE_START = 1,
    MESSAGE_FAILED, /* payload: the reason */

    MESSAGE_READY,  /* length: enum trait */
    MESSAGE_SEEK,   /* offset; the daemon adds the point */
    MESSAGE_DATA,   /* offset, length; the last chunk is short, and may be empty */
    MESSAGE_FREE,   /* the oldest slot */
    MESSAGE_END,    /* offset: the size, if the seek was past the last chunk */
    MESSAGE_PASSED, /* offset: a chunk skipped on the way to the seek */
    MESSAGE_POINT,

    MESSAGE_READ, /* offset */
    MESSAGE_LINE, /* payload */
    MESSAGE_FILE, /* file; payload: its path and the one that links resolve to, each with a NUL */
    MESSAGE_SKIPPED, /* payload: a path and the cause */
    MESSAGE_LISTED,  /* length: whether the path is a directory */
    MESSAGE_MAP,     /* file, offset */
    MESSAGE_EXTENTS, /* payload: struct extent, end to end, of which the first holds the offset */
    MESSAGE_INLINE,  /* payload: the file's bytes, which zeroes follow */
};

enum trait {
    TRAIT_LOCATES = 1 << 0,
    TRAIT_CHANGES_NOTHING = 1 << 1,
};

struct file_facts {
    uint64_t inode, size;
    uint64_t identity; /* changes with the contents */
};

struct message {
    uint32_t type, length;
    uint64_t offset;
    union {
        struct viola_point point;
        struct file_facts file;
    };
};

/* The key follows, and then the words, each with a NUL: the applet's path and its arguments. */
struct start {
    uint32_t version, key_length;
    uint64_t memory, largest_output;
    uint64_t input_size, identity;
    uint64_t stamp; /* of the applet's file */
};

#define MOST_GROUPS 64
#define ANY_USER UINT32_MAX

/* The user and groups whose permissions a view has in the file system. */
struct account {
    uint32_t user; /* or ANY_USER */
    uint32_t group_count, groups[MOST_GROUPS];
};

struct list_request {
    struct account account;
    char path[LONGEST_PATH + 1];
};

#define MOST_EXTENTS 170

struct extent {
    uint64_t offset, length;
    uint64_t place; /* zero for a hole */
};

static inline uint64_t mix(uint64_t hash, uint64_t value)
{
    hash = (hash ^ value) * UINT64_C(0x9e3779b97f4a7c15) + 1;
    return (hash ^ hash >> 29) * UINT64_C(0xbf58476d1ce4e5b9);
}

static inline uint64_t stamp_of(const struct stat *file)
{
    return mix(mix(mix(file->st_ino, (uint64_t)file->st_size), (uint64_t)file->st_mtim.tv_sec),
               (uint64_t)file->st_mtim.tv_nsec);
}

/* The consumer's side of a link. Chunks from before a seek still arrive, and are skipped. */
struct intake {
    uint64_t expected; /* the chunk that comes next; it starts as UNKNOWN_SIZE */
    uint64_t size;
    uint64_t received;
};

/* A chunk a little ahead needs no seek: the producer may have passed it, and would start over. */
static inline bool intake_must_seek(const struct intake *intake, uint64_t wanted)
{
    return wanted < intake->expected || wanted - intake->expected > 2 * RING_BYTES;
}

/* Handles MESSAGE_DATA. Sets `slot`, and returns whether this is the expected chunk. */
static inline bool intake_take(struct intake *intake, const struct message *message, size_t *slot)
{
    *slot = intake->received++ % RING_SLOTS;
    if (message->length < CHUNK_BYTES)
        intake->size = message->offset + message->length;
    if (message->offset != intake->expected)
        return false;
    intake->expected += CHUNK_BYTES;
    return true;
}
