/*
 * move.h: copies the source to the destination, while clients' writes keep the copy up to date.
 *
 * Invariants:
 *  - The source has every write, and serves every read.
 *  - The children differ, or could after a power cut, only in regions that the saved note marks.
 *  - The children are twins (viola_set_twins(): either may be served) only while the destination
 *    has had every acknowledged write and every flush. Otherwise a lien keeps it from being served.
 *  - If either child may have changed without this node, the two are compared before the
 *    destination is written.
 */
#pragma once

#include <viola/layer.h>

#define REGION_COUNT 8192
#define PIECE_BYTES VIOLA_MIB

/* A lock on this offset, which is past any data, is the mutex for the note and the liens. */
#define RECORDS_LOCK (UINT64_C(1) << 63)

struct regions {
    uint64_t words[REGION_COUNT / 64];
};

struct move {
    uint64_t bandwidth, timeout;

    struct viola_child *source, *destination;
    uint64_t size;
    unsigned phase;
    int failure;     /* the error that has ended the move */
    bool has_begun;  /* `init` had begun the move before this open */
    bool is_claimed; /* the destination holds nothing but what the move has put there */
    bool is_twinned; /* the liens may say that the children are twins */
    bool is_sealing; /* about to be twinned */
    bool must_verify;
    bool trusts_destination; /* only the source can have changed */
    uint64_t copied;

    uint64_t region_bytes;  /* the last region takes whatever is left */
    struct regions pending; /* still to be copied, so writes there need no mirroring */
    struct regions copying; /* being copied now */
    struct regions marked;  /* what the next note will have */
    struct regions saved;   /* marked, and durably so */
    struct regions touched; /* written since marks were last cleared */
    uint16_t writers[REGION_COUNT];
    uint64_t mark_width, marked_at;
    bool is_unmarker_idle;
};

#define PHASES "copying|mirroring|ended"
enum phase {
    COPYING,
    MIRRORING,
    ENDED,
};

/* Regions from `first` up to, but not including, `end`. */
struct region_range {
    size_t first, end;
};

static inline bool regions_have(const struct regions *regions, size_t index)
{
    return regions->words[index / 64] >> index % 64 & 1;
}

/* map.c */
struct region_range regions_of(const struct move *move, uint64_t offset, uint64_t length);
void regions_set(struct regions *regions, struct region_range range, bool value);
void regions_add(struct regions *regions, const struct regions *more);
bool regions_cover(const struct regions *regions, struct region_range range);
size_t regions_count(const struct regions *regions);

/* Loads the marks. All regions are pending if there is no note, or `trusts` is false. May wait. */
int map_load(struct viola_node *node, bool trusts);
/* Does nothing if the saved marks cover `needed`, which may be NULL. */
int map_save(struct viola_node *node, const struct region_range *needed);

/* Marks regions before a write. Call map_leave() afterwards, even if this fails. May wait. */
int map_enter(struct viola_node *node, struct region_range range);
void map_leave(struct move *move, struct region_range range);

/* unmark.c */
int unmark_run(struct viola_node *node, struct viola_job *job);

/* Unmarks all that has been copied, so that the next `open` has nothing to copy again. May wait. */
void map_close(struct viola_node *node);

/* children.c */
struct legs {
    const struct move *move;
    const struct viola_request *request;
    int source_err, destination_err;
};

/* Submits a `struct legs` to the source for index 0, and to the destination for index 1. */
int run_leg(void *context, size_t index);
viola_handler move_flush;

/* Submits to the destination, and waits for at most `timeout`. */
int move_deliver(const struct move *move, const struct viola_request *request);

/* Flushes both children. A failure ends the move. May wait. */
int move_flush_both(struct viola_node *node);

/* Stops copying and mirroring until the next `apply`, and returns `err`. */
int move_end(struct viola_node *node, int err, const char *action, struct viola_child *child);

/* Durably records that the children are no longer twins, if they were. May wait. */
int move_end_twins(struct viola_node *node);
int move_bind(struct viola_node *node);

/* mirror.c */
viola_handler move_change;

/* resume.c. These functions may wait. */
int move_check_children(struct viola_node *node);
int move_claim(struct viola_node *node);

/* Always fails, and says that `violactl init` begins the move. */
int move_await_init(struct viola_node *node);

/* Makes all marked regions pending. Ends the move instead if the destination cannot be used. */
int move_resume(struct viola_node *node);

/* Gives up a destination that another program may be using. The move must then claim it again. */
int move_unclaim(struct viola_node *node);

/* verify.c: compares the regions that are not pending. False if the job must return. */
bool verify_run(struct viola_node *node, struct viola_job *job);

/* Whether the destination starts unlike the source, and has a program's signature. May wait. */
bool verify_finds_other_use(struct viola_node *node);

/* copy.c */
void copy_start(struct viola_node *node);
