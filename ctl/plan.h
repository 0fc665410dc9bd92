/* plan.h: `violactl plan`, from needs to a layout to a config. */
#pragma once

#include <viola/volume.h>

#include "base/backing.h"
#include "config/config.h"
#include "ctl.h"

#define MOST_DISKS 32

enum workload {
    GENERAL,
    DATABASE,
    VM,
    ARCHIVE,
};

struct disk {
    const char *path; /* absolute */
    uint64_t size;
    bool is_new; /* an image that `init` creates */
};

struct disks {
    struct disk items[MOST_DISKS];
    size_t count;
};

struct planned_volume {
    char name[VIOLA_MAX_GIVEN_NAME + 1];
    uint64_t size;
};

struct needs {
    struct disks disks, fast;
    uint64_t survive;
    const char *key_file, *name;
    bool has_snapshots, has_checksums;
    enum workload workload;
    struct planned_volume *volumes;
    size_t volume_count;
};

enum joint {
    ONE_DISK,
    END_TO_END,
    ARRAY,
};

struct layout {
    enum joint joint;
    unsigned level;
    uint64_t survives;
    bool has_pool, writes_back;
    uint64_t usable, unused; /* `unused` is what larger disks have over the smallest */
};

/* plan_needs.c. The caller frees `volumes`. */
int needs_read(struct needs *needs, const struct invocation *invocation, struct error *error);

/* plan_layout.c: fails with the reason, and the nearest thing that can be had. */
int layout_choose_for(const struct needs *needs, struct layout *layout, struct error *error);

/* plan_text.c: gives {"config", "usable", "survives", "layers"}. */
json_t *layout_describe(const struct needs *needs, const struct layout *layout);
