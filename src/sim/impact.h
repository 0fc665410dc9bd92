/*
 * impact.h: what the injected faults may do to a node or an export.
 *
 * It follows from the configs and from what the simulated disks have done. What a node says of
 * itself never counts, since a broken layer would excuse itself.
 */
#pragma once

#include "sim/world.h"

/* The time that the daemon gets to open a node again. */
#define RECOVERY_TIME (5 * VIOLA_SECOND)

struct impact {
    uint64_t fails_until;  /* a request that began by this time may fail; or zero */
    uint64_t opens_after;  /* until then a node may be closed, whatever its redundancy; or zero */
    uint64_t struck_at;    /* the last fault beneath in this life, hidden or not; or zero */
    bool is_suspect;       /* a redundant parent may have dropped the node */
    bool has_delayed;      /* and so may any parent further up */
    bool has_lost_cache;   /* a flush has failed, so later ones may */
    bool may_lose_writes;  /* that are not flushed */
    bool may_need_person;  /* it may wait for `violactl accept` */
    bool may_be_full;      /* a write may find no space */
    bool may_starve;       /* any change may find no space, as its metadata lies on a full node */
    bool has_failed_write; /* beneath the node, in this seed */
    bool may_tear_blocks;  /* a write that fails may leave its 4K blocks unreadable */
    bool shifts_blocks;    /* and those blocks may not be aligned to its own */
};

/* The impact in this life, under each config that the life has used. */
struct impact impact_on_node(const char *name);
struct impact impact_on_export(const char *name);

/* Whether a request or a verb that began at this time may fail, with any error. */
static inline bool impact_allows_failure(const struct impact *impact, uint64_t began_at)
{
    return impact->fails_until >= began_at;
}

/* How many more members a redundant node must be able to lose now. */
unsigned impact_losses_left(const struct node_spec *spec);

/* Notes that the node has not opened and that the faults allow this. It may stay closed for this
 * life. */
void impact_note_closed(const char *name);

/* Before each attempt to apply the next config, whose new disks start with no data. */
void impact_note_change(void);

/* After a life without faults in which the daemon has had the time to rebuild everything. */
void impact_note_healed(void);
