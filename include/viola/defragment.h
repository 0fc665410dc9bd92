/*
 * viola/defragment.h: the job `defragment`, for a layer with a store that scatters what it writes.
 *
 * The layer numbers the blocks of its volumes in one space, and notes those that get a new place.
 * The engine keeps the noted regions in the store. It has the layer look at them once writes have
 * paused, or at once for `violactl wait`. A region that has been moved is left alone for as long
 * as clients keep writing to it. If a node above has such work too, that node goes first, since its
 * moves are writes to this one. Nothing moves while this node or one beneath lacks a member, since
 * the new copies would be less redundant than the old.
 */
#ifndef VIOLA_DEFRAGMENT_H
#define VIOLA_DEFRAGMENT_H

#include <viola/job.h>

/* The blocks that a layer should judge together. */
#define VIOLA_DEFRAGMENT_BLOCKS UINT64_C(256)

/* Whether it pays to move this many blocks, if reading them in order then takes `saved` fewer
 * requests. A write of one block costs two requests, so it causes at most 16 blocks to move. */
static inline bool viola_defragmenting_pays(uint64_t moved, int64_t saved)
{
    return saved >= 8 && (uint64_t)saved * 8 >= moved;
}

/* Each callback may wait. */
struct viola_defragmenter {
    /* Advances `block` past holes, or returns -ENOENT if only holes follow. */
    int (*seek)(struct viola_node *node, uint64_t *block);
    /* Does a few milliseconds of work from `block` toward `end`, and advances `block`, even if it
     * fails. All are multiples of VIOLA_DEFRAGMENT_BLOCKS. Returns 1 if it has moved data, and 0 if
     * not. The engine goes on after -EIO and VIOLA_CORRUPT. After any other error, such as -ENOSPC,
     * it tries again when more has been written. */
    int (*step)(struct viola_node *node, struct viola_job *job, uint64_t *block, uint64_t end);
    /* Optional. Runs before a pass over the noted regions. */
    int (*begin)(struct viola_node *node);
    /* Optional. Runs after a pass that has moved data, before the engine syncs the store. */
    int (*finish)(struct viola_node *node);
    uint64_t reserved[4];
};

/* For `open` and `update`. `defragmenter` must outlive the node. Unless `is_automatic`, notes are
 * ignored, and only the verb moves data. */
VIOLA_API void viola_set_defragmenter(struct viola_node *node,
                                      const struct viola_defragmenter *defragmenter,
                                      bool is_automatic);

/* Notes that blocks have got a new place. This is cheap, except for the first note in a region of
 * 4096 blocks, which is a commit. May wait. */
VIOLA_API void viola_note_scattered(struct viola_node *node, uint64_t block, uint64_t count);

/* The verb that has the job look at all blocks, noted or not. */
VIOLA_API int viola_run_defragment(struct viola_node *node, struct viola_job *job,
                                   const void *arguments);

#define VIOLA_DEFRAGMENT_VERB                                                                      \
    {                                                                                              \
        "defragment", "puts all scattered data in order, in the background", viola_run_defragment, \
            .flags = VIOLA_HARMLESS | VIOLA_WRITES                                                 \
    }

#endif
