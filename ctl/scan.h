/* scan.h: what `scan` and `wipe` read from disks that no daemon has open. */
#pragma once

#include "base/backing.h"
#include "base/json.h"
#include "store/format.h"

enum holder_state {
    HOLDER_NONE,
    HOLDER_MEMBER,
    HOLDER_WIPED,  /* a label is left, but its signature has been erased */
    HOLDER_REUSED, /* a label is left, but another program has the disk now */
};

/* A store's label or a LUKS header, with the copy of the graph beside it. */
struct found_label {
    json_t *graph; /* NULL if none was found */
    struct uuid store;
    uint64_t generation; /* of the store's root; zero for LUKS */
};

struct given_disk {
    const char *path;
    int fd;
    uint64_t size;
    struct backing backing;
    struct found_label label;
    const char *remark; /* why a label on it does not count, interned; or NULL */
    bool is_taken;      /* by a section of the config */
};

/* scan_disk.c */
int disk_open(struct given_disk *disk, const char *path, struct error *error);
void disk_close(struct given_disk *disk);

/* Reads the label of a store that starts at `start`. `other` names what has reused the disk. */
enum holder_state disk_read_holder(const struct given_disk *disk, uint64_t start,
                                   struct label *label, struct error *other);

/* Whether the disk starts with a LUKS header that `init` has made. */
bool disk_has_own_luks(const struct given_disk *disk);

/* Whether libblkid knows what is on the disk. `name` then says what. */
bool disk_has_signature(const struct given_disk *disk, struct error *name);

/* Sets `label` or `remark`, if there is either. */
void disk_search(struct given_disk *disk);

/* The section of the disk that a graph was read from, or NULL. */
const json_t *graph_own_disk(const json_t *graph);

enum fit {
    FITS_NOT,
    FITS_BY_SIZE,
    FITS_BY_ID, /* the same WWN or inode */
};

/* How well a disk matches what its section has recorded. */
enum fit disk_fit(const struct given_disk *disk, const json_t *section);

/* scan_text.c. A section's "found" is its disk's path. The caller frees the text. */
char *scan_write_config(const json_t *sections, const struct given_disk *disks, size_t count);
