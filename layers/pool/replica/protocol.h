/*
 * protocol.h: what a sender reads from and writes to an inbox. All of it is little-endian.
 *
 * An inbox is the export through which a replica receives. A read at offset 0 returns a report of
 * its state, and a write there is an order to begin or finish. Any other write is a frame of
 * changed blocks. A ticket is a random number that ties together the orders and frames of one
 * transfer.
 */
#pragma once

#include "../pool.h"

#define INBOX_SUFFIX "+inbox"
#define INBOX_MAGIC UINT64_C(0x3178626e69616c76) /* "vlainbx1" */

/* A Viola server never splits a write of this size. */
#define FRAME_BYTES (64 * VIOLA_KIB)
#define FRAME_BLOCKS 15
#define FRAME_SPANS 64
#define FRAMES_IN_FLIGHT 32

/* Each frame in flight has its own offset, since overlapping writes would wait for each other. The
 * odd 512 bytes give an inbox a size that no volume can have. */
#define INBOX_BYTES ((1 + FRAMES_IN_FLIGHT) * FRAME_BYTES + 512)

#define SNAPSHOT_PREFIX "replica-"
#define MOST_REPORTED 32
#define NAME_BYTES (LONGEST_NAME + 8)
#define REASON_BYTES 256

struct report {
    uint64_t magic, self;
    uint64_t pending, cursor; /* a partly received snapshot, and the block that it has reached */
    uint64_t ticket;          /* of the last order or failed frame, which `error` is about */
    uint32_t is_busy, error;
    char reason[REASON_BYTES];
    uint64_t snapshots[MOST_REPORTED]; /* identities, or zero */
    uint64_t is_encrypted;             /* the replica's pool lies on a crypt node */
};
_Static_assert(sizeof(struct report) == 568, "the protocol has changed");

enum order_kind {
    BEGIN = 1, /* or resume; from then on, frames with another ticket are refused */
    FINISH,
};

struct inbox_order {
    uint64_t magic, ticket, self;
    uint64_t base, identity, created, size;
    uint32_t kind, is_forced;
    char name[NAME_BYTES]; /* after the '@' */
};
_Static_assert(sizeof(struct inbox_order) == 136, "the protocol has changed");

/* Blocks that have changed. */
struct span {
    uint64_t first;
    uint32_t count, is_hole;
};

/* A frame is the data of its spans, then the spans, then this. The data is first, for alignment. */
struct frame_end {
    uint64_t from, to; /* the frame has every change in these blocks */
    uint64_t span_count, ticket;
};

/* A frame in memory, without its data. */
struct frame {
    struct frame_end end;
    struct span spans[FRAME_SPANS];
};
