/*
 * raid.h: one engine for all levels.
 *
 * A column is an offset within a chunk. Work is done on bands: the same columns of some cells of
 * one stripe. Locks are on columns, counted on from stripe to stripe, and cover all cells.
 *
 * Invariants:
 *  - A stripe that is not in use reads as zeroes. In one that is, all copies and checks agree,
 *    except where a member is stale, a block is listed as lost or disputed, or there is doubt.
 *  - Where members differ and nothing shows which is right, all are listed as disputed. No read
 *    uses them and no repair overwrites them, until a write or a person decides.
 *  - Whatever is written to a member is right, even where that member is stale.
 *  - The order is lock, intent, buffer, record.
 */
#pragma once

#include "levels/layout.h"

#define WIDEST_BAND VIOLA_STALE_REGION

enum table {
    USED_STRIPES,
    LOST_BLOCKS,
};

struct raid {
    unsigned level;
    uint64_t chunk, timeout;
    const char *journal, *write_mostly;
    struct viola_nodes spare;

    const struct layout *layout;
    struct shape shape;
    unsigned parity;
    uint64_t data_mask, parity_mask; /* of cells */
    uint64_t grain;                  /* bytes of the array that lie together in a cell */
    uint64_t stripe_bytes;           /* of the array */
    uint64_t depth;                  /* bytes of a stripe on each member */
    uint64_t band_bytes;             /* the widest, a power of two */
    uint64_t member_bytes;           /* that the stripes take */
    bool is_open, is_in_place, is_journalled, is_rotational;

    /* members.c. These masks are of slots. */
    uint64_t present, in, whole, rebuilding, write_mostly_slots;
    uint64_t slots_of_role[VIOLA_MAX_MEMBERS];
    uint64_t roles;
    bool lacks_a_role; /* one has no member that is whole */
    struct slot {
        uint32_t role, tenure, reads_in_flight;
        uint64_t last_turn, next_offset, lost_blocks, disputed_blocks;
    } slots[VIOLA_MAX_MEMBERS];
    uint64_t turn, failed_writes;
    uint64_t last_wrong; /* slots, for vote.c */

    /* write.c */
    struct batch *batches;
    uint64_t writes_in_flight;

    /* Moments of `clock` after which old records became dangerous, and were last forgotten. */
    uint64_t clock, trimmed_at, abandoned_at, forgotten_at;

    bool was_changed_outside; /* a member without a label was, and no scrub has ended since */
    uint64_t known_damage;    /* `damaged` of the last scrub that has ended */
    uint64_t rewrites;        /* by repairs of either kind */
    bool needs_resync, is_accepted, is_lost_list_damaged;
    uint64_t repaired, mismatches, damaged, lost_blocks, disputed_blocks, bytes_in_doubt, rebuilt;
};

static inline uint64_t stripe_count(const struct raid *raid)
{
    return viola_divide_up(raid->member_bytes, raid->depth);
}

/* Level 0 has it only while a member is being replaced. */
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

/* This lock is held while a member's stale ranges are cleared, and while the array grows. */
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
