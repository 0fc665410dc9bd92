/*
 * protocol.h: what a sender reads from and writes to an inbox. All of it is little-endian.
 *
 * A read at offset 0 gives a report, and a write there is an order. Any other write is a frame.
 */
#pragma once

#include "../pool.h"

#define INBOX_SUFFIX "+inbox"
#define INBOX_MAGIC UINT64_C(0x3178626e69616c76) /* "vlainbx1" */

/* A Viola server never divides a write of this size. */
#define FRAME_BYTES (64 * VIOLA_KIB)
#define FRAME_BLOCKS 15
#define FRAME_SPANS 64
#define FRAMES_IN_FLIGHT 32

/* Each frame in flight has an offset of its own, since overlapping writes take turns. The odd end
 * tells an inbox from any volume. */
#define INBOX_BYTES ((1 + FRAMES_IN_FLIGHT) * FRAME_BYTES + 512)

#define SNAPSHOT_PREFIX "replica-"
#define MOST_REPORTED 32
#define NAME_BYTES (LONGEST_NAME + 8)
#define REASON_BYTES 256

struct report {
    uint64_t magic, self;
    uint64_t pending, cursor; /* the snapshot that has arrived up to this block */
    uint64_t ticket;          /* of the last order or failed frame, which the next three describe */
    uint32_t is_busy, error;
    char reason[REASON_BYTES];
    uint64_t snapshots[MOST_REPORTED]; /* identities, or zero */
    uint64_t is_encrypted;             /* the replica's pool lies on a cipher */
};
_Static_assert(sizeof(struct report) == 568, "the protocol has changed");

enum order_kind {
    BEGIN = 1, /* or resume; frames with any other ticket are refused from then on */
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

/* A frame is the data of its spans, the spans, and this. The data leads so that it is aligned. */
struct frame_end {
    uint64_t from, to; /* it has every change in these blocks */
    uint64_t span_count, ticket;
};
