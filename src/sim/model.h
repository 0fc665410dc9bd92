/*
 * model.h: the promises, as the contents that each sector may have.
 *
 * It covers a few stretches of each export, which is all that the workload writes.
 */
#pragma once

#include "sim/world.h"

#define MOST_EXPORTS 8 /* that are modelled from the start */
#define MOST_VOLUMES 20
#define STRETCHES 24
#define LONGEST_STRETCH 384 /* sectors */
#define MOST_VERSIONS 8
#define NAME_BYTES 200

struct version {
    uint64_t hash;
    uint64_t acknowledged_at; /* or zero */
    uint64_t from, until;     /* in a frozen volume: the ticks between which it was current */
    bool is_anything;         /* never written, or trimmed */
    bool is_visible;          /* a read may give it now, and not only after a power cut */
};

struct sector {
    struct version versions[MOST_VERSIONS]; /* oldest first */
    uint8_t count;
    bool is_unsettled; /* its last write failed */
    bool may_fail;     /* a write near it has failed, and may have torn a block */
    bool is_busy;
};

struct stretch {
    uint64_t first, count;
    struct sector sectors[LONGEST_STRETCH];
};

enum standing {
    ABSENT,
    PRESENT,
    UNCERTAIN, /* a verb that adds or removes it has not ended well */
};

/* An export, or what one held at a snapshot or a mark. */
struct volume {
    char export_name[NAME_BYTES];
    enum standing standing;
    uint64_t lineage; /* shared with its snapshots and clones */
    uint64_t size;
    uint64_t next_size; /* while a resize has not ended well, or zero */
    uint64_t upheavals; /* counts the verbs that may have failed requests in flight */
    unsigned users;
    bool has_verb, is_from_config, has_atomic_writes;

    char node_name[NAME_BYTES];  /* that takes the verbs for it */
    char short_name[NAME_BYTES]; /* as a volume of that node, or empty */
    uint64_t identity, rival;    /* what it is known to have, and not to have; or zero */

    /* For a frozen one. A mark has no export of its own. */
    bool is_frozen, is_mark, is_checked_for_changes;
    char source_name[NAME_BYTES], mark[NAME_BYTES];
    struct volume *followed;   /* while it is being taken */
    struct volume *twin;       /* taken at the same instant */
    uint64_t earliest, latest; /* the ticks at which that can have been */

    size_t stretch_count;
    struct stretch stretches[STRETCHES];
};

struct model {
    struct volume volumes[MOST_VOLUMES];
    size_t volume_count;
    uint64_t tick;
};

extern struct model *model;

#define for_each_volume(item)                                                                      \
    for (struct volume * (item) = model->volumes; (item) < model->volumes + model->volume_count;   \
         (item)++)

/* Some sectors of one stretch. */
struct range {
    struct volume *volume;
    struct stretch *stretch;
    uint64_t skip, count;
};

static inline uint64_t range_offset(const struct range *range)
{
    return (range->stretch->first + range->skip) * SECTOR_BYTES;
}

void model_create(void);

/* An absent volume with no contents, or NULL if there are too many. */
struct volume *model_new_volume(void);
void model_lay_out(struct volume *volume, uint64_t size);

/* The sectors from this offset on are zeroes, durably. */
void model_clear_from(struct volume *volume, uint64_t offset);

/* `to` may hold whatever a read of `from` may give now. */
void model_copy(struct volume *to, const struct volume *from);
void model_end_life(bool is_power_cut);

/* After a crash: the changes in flight may have failed, with no time to tell the client. */
void model_fail_unfinished(void);

/* The same sectors of a snapshot or a clone. */
struct range range_in(struct volume *relative, const struct range *range);

/* False if a request is in flight there, or its history needs a flush first. */
bool range_take(const struct range *range, bool changes);
void range_release(const struct range *range);
bool range_may_fail(const struct range *range);

/* For a write, it fills `data`. */
void model_begin_change(const struct range *range, enum viola_op op, void *data);
void model_end_change(const struct range *range, int err, bool is_durable);

/* Ends the life if the data breaks a promise. */
void model_check_read(const struct range *range, const void *data);

/* A flush covers what was acknowledged before the tick at which it began. */
void model_end_flush(struct volume *volume, uint64_t began_at);
