/*
 * raid.h: the state of an array. All levels share this code.
 *
 * The folders use each other in one direction: levels/ says where cells lie, stripe/ reads them,
 * repair/ finds and rewrites wrong copies, and io/ and jobs/ serve clients and do background work.
 *
 * A block of a member is "lost" if it can be read but is known to be wrong. It is "disputed" if the
 * members differ and nothing shows which is right.
 *
 * Invariants:
 *  - A block that has not been written counts as zeroes. All copies and parity then agree, except
 *    in ranges that are stale, lost, disputed or in doubt after a crash.
 *  - A dispute lists the block on all members involved. No read uses those blocks and no repair
 *    overwrites them, until a write or a person decides.
 *  - Whatever is written to a member is right, even where that member is stale.
 *  - Resources are taken in this order: range lock, intent, buffer, record.
 */
#pragma once

#include <sys/queue.h>

#include "levels/layout.h"

#define WIDEST_BAND VIOLA_STALE_REGION
#define STREAMS 4

/* The first version of the format with partial stripes, which version 0 would take for unused. */
#define PARTIAL_VERSION 1

enum table {
    FULL_STRIPES,
    LOST_BLOCKS,
    WRITTEN_BLOCKS,
};

struct raid {
    unsigned level;
    uint64_t chunk, timeout;
    const char *journal, *write_mostly;
    struct viola_nodes spare;

    const struct layout *layout;
    struct shape shape;
    unsigned parity;                 /* parity cells in a stripe */
    uint64_t data_mask, parity_mask; /* one bit for each cell */
    uint64_t grain;                  /* consecutive bytes of the array in one cell */
    uint64_t stripe_bytes;           /* bytes of the array in one stripe */
    uint64_t depth;                  /* bytes of a stripe on each member */
    uint64_t band_bytes;             /* the widest band, a power of two */
    uint64_t member_bytes;           /* bytes of each member that stripes take */
    bool is_open, is_in_place, is_journalled, is_rotational, has_partial_format;

    /* members.c keeps these up to date. The masks have one bit for each slot. */
    uint64_t present, in, whole, rebuilding, write_mostly_slots;
    uint64_t slots_of_role[VIOLA_MAX_MEMBERS];
    uint64_t roles;    /* one bit for each role */
    bool lacks_a_role; /* some role has no member that is fully in sync */
    struct slot {
        uint32_t role, tenure, reads_in_flight;
        uint64_t last_turn, next_offset, lost_blocks, disputed_blocks;
    } slots[VIOLA_MAX_MEMBERS];
    uint64_t turn, failed_writes;
    uint64_t last_wrong; /* the bit of the slot that last lost a vote */

    /* write.c */
    LIST_HEAD(, batch) batches;
    uint64_t writes_in_flight;

    /* streams.c. The stream that was written last comes first. */
    struct stream {
        uint64_t start, end, flushes_before;
    } streams[STREAMS];
    uint64_t flushes;

    /* A logical clock. Records from before a trim or a failed write must not be repeated over later
     * writes, so these fields hold when each last happened, and when records were last
     * forgotten. */
    uint64_t clock, trimmed_at, abandoned_at, forgotten_at;

    bool was_changed_outside; /* a member was written alone, and needs a scrub */
    uint64_t known_damage;    /* `damaged` of the last scrub that has ended */
    uint64_t rewrites;        /* counts the ranges that repairs have written */
    bool needs_resync, is_accepted, is_lost_list_damaged;
    uint64_t repaired, mismatches, damaged, lost_blocks, disputed_blocks, bytes_in_doubt, rebuilt;
};

/* Level 0 has redundancy only while a member is being replaced. */
static inline bool has_redundancy(const struct raid *raid)
{
    return raid->parity || raid->layout->copies != 1 ||
           viola_count_bits(raid->present) > raid->shape.members;
}

/* A resync cannot tell torn parity from torn data unless all data cells are there. */
static inline bool can_resync(const struct raid *raid)
{
    return !raid->parity || !raid->lacks_a_role || raid->is_accepted;
}

/* members.c */

/* Copies the engine's view of the members into `struct raid`. */
void members_refresh(struct viola_node *node);

/* Checks that `write-mostly` names only children and spares. */
int members_check_names(struct viola_node *node);
uint64_t member_size(struct viola_node *node);

/* This lock is held while a member's stale ranges are cleared, while the array grows, and while its
 * format's version is raised. */
void lock_size(struct viola_node *node, struct viola_lock *lock);

/* records.c */

/* Makes the store forget the records that existed at this moment of `raid->clock`. */
int forget_records_before(struct viola_node *node, uint64_t moment);

/* Saves whether writes without a record may be in doubt after a crash. */
int note_unrecorded(struct viola_node *node, bool is_possible);

/* Whether the members may disagree in the ranges that a crash has left in doubt. */
bool members_may_differ(struct viola_node *node);

/* health.c */
void report_health(struct viola_node *node);

/* in_place.c */
int in_place_format(struct viola_node *node);
int in_place_follow_size(struct viola_node *node);
int in_place_leave(struct viola_node *node);

/* verbs.c */
extern const struct viola_verb raid_verbs[];
