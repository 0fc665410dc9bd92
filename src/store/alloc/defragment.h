/* defragment.h: what a store keeps in memory for the job `defragment`. */
#pragma once

#include <viola/defragment.h>

#include "store/alloc/heat.h"

#define NOTE_CACHE_WORDS 256

struct defragment {
    const struct viola_defragmenter *layer;
    struct viola_job *job; /* a chore, which is listed only while it works or is waited for */
    bool is_automatic;
    bool is_due;     /* something has been noted since the last pass began */
    bool wants_all;  /* the verb has been given */
    bool is_starved; /* the last pass ran out of space */

    uint64_t region;     /* that the pass is looking at */
    bool is_noted_again; /* that region has been written meanwhile */

    /* Words of the bitmap, with bits only for regions whose note has been made or tried. */
    struct noted_word {
        uint64_t index, bits;
    } cache[NOTE_CACHE_WORDS];
    struct heat heat;
};
