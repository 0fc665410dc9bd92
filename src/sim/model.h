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

/* Its times are ticks of the model, and zero for never. */
struct version {
    uint64_t hash;
    uint32_t begun_at, acknowledged_at;
    uint32_t hidden_at;   /* from then on, only a power cut can bring it back */
    uint32_t from, until; /* in a frozen volume: between which it was current */
    bool is_anything;     /* never written, or trimmed */
    bool is_replaced;     /* by a durable version; kept only for reads in flight */
    bool has_failed;      /* and may have torn its block */
};

struct sector {
    struct version versions[MOST_VERSIONS]; /* in the order in which they were sent */
    uint32_t changed_at;
    uint8_t count;
    uint8_t users, writers; /* the requests in flight, and those of them that change it */
    bool is_unsettled;      /* its last write failed */
    bool is_locked;         /* its only user allows no other user */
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

/* An export, or what an export held at a snapshot or a mark. */
struct volume {
    char export_name[NAME_BYTES];
    enum standing standing;
    uint64_t lineage; /* shared with its snapshots and clones */
    uint64_t size;
    uint64_t next_size;  /* while a resize has not ended well, or zero */
    uint64_t upheavals;  /* counts the verbs that may have failed requests in flight */
    uint64_t connection; /* the serial of the export that its clients last used, or zero */
    unsigned users;
    bool has_verb, is_from_config, has_atomic_writes;

    char node_name[NAME_BYTES];  /* that takes the verbs for it */
    char short_name[NAME_BYTES]; /* as a volume of that node, or empty */
    uint64_t identity, rival;    /* what it is known to have, and not to have; or zero */

    /* These are for a snapshot or a mark, which is frozen. A mark has no export of its own. */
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
    uint32_t tick;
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
    uint32_t began_at; /* the tick at which its request was sent */
};

enum access {
    ACCESS_READ,
    ACCESS_CHANGE,
    ACCESS_ALONE, /* it reads, and nothing may overlap it */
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

/* Each sector may go back to any contents since its last durable ones. */
void model_lose_unflushed(struct volume *volume);

/* The changes in flight may have failed, with no time to tell the client. */
void model_fail_unfinished(struct volume *volume);
void model_end_life(void);

/* The same sectors of a snapshot or a clone. */
struct range range_in(struct volume *relative, const struct range *range);

/* Whether a request is in flight there. */
bool range_is_busy(const struct range *range);

/* False if the range is locked, or its history needs a flush first. */
bool range_take(const struct range *range, enum access access);
void range_release(const struct range *range, enum access access);

/* Whether a failed write has touched one of its 4K blocks, which may lie at any sector if they are
 * `shifted`. */
bool range_may_be_torn(const struct range *range, bool is_shifted);

/* For a write, it fills `data`. The export runs overlapping changes in the order of these calls. */
void model_begin_change(struct range *range, enum viola_op op, void *data);
void model_end_change(const struct range *range, int err, bool is_durable);

/* Whether a sector is one that a client has written. */
bool model_is_client_data(const void *data);

/* Ends the life unless each sector has what it held at some moment of the request. */
void model_check_read(const struct range *range, const void *data);

/* A flush covers what was acknowledged before the tick at which it began. */
void model_end_flush(struct volume *volume, uint64_t began_at);
