/*
 * model.h: the promises, as the contents that each sector may have.
 *
 * It covers a few stretches of each export, which is all that the workload writes.
 */
#pragma once

#include "sim/world.h"

#define MOST_VOLUMES 8
#define STRETCHES 24
#define LONGEST_STRETCH 384 /* sectors */
#define MOST_VERSIONS 8

struct version {
    uint64_t hash;
    uint64_t acknowledged_at; /* or zero */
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

struct volume {
    const char *export_name;
    struct stretch stretches[STRETCHES];
    size_t stretch_count;
};

struct model {
    struct volume volumes[MOST_VOLUMES];
    size_t volume_count;
    uint64_t tick;
};

extern struct model *model;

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
void model_add_volume(const char *export_name, uint64_t size);
void model_end_life(bool is_power_cut);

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
