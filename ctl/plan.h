/* plan.h: `violactl plan`, from needs to a layout to a config, and its edits of a config. */
#pragma once

#include <stdio.h>
#include <viola/volume.h>

#include "ctl.h"
#include "graph/check/checked_config.h"

#define MOST_DISKS 32

enum workload {
    GENERAL,
    DATABASE,
    VM,
    ARCHIVE,
    SCAN,
};

/* What joins the disks. */
enum joint {
    ANY_JOINT,
    LOG,
    ARRAY,
    ONE_DISK,
    END_TO_END,
};

struct disk {
    const char *path; /* absolute */
    uint64_t size;
    bool is_new;         /* an image that `init` creates */
    bool is_solid_state; /* false if that is not known */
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
    const char *key_file, *name, *compress;
    size_t first_number; /* in the name of the first disk */
    bool has_snapshots, has_checksums;
    enum workload workload;
    enum joint joint; /* ANY_JOINT, LOG or ARRAY */
    struct planned_volume *volumes;
    size_t volume_count;
};

struct layout {
    enum joint joint;
    const char *why_no_log; /* or NULL */
    unsigned level;         /* of an array */
    uint64_t survives;
    bool has_pool, writes_back;
    uint64_t usable;    /* the pool's `free`, or else the size of the top node */
    uint64_t room;      /* for volumes that are written in full, beside their maps */
    uint64_t most_used; /* of any one disk */
};

/* plan_needs.c */

/* The caller frees `volumes`. */
int needs_read(struct needs *needs, const struct invocation *invocation, struct error *error);

/* From PATH, or PATH=SIZE. */
int disk_read(const char *text, struct disk *disk, struct error *error);

/* Zero if there is no such device or image. */
uint64_t disk_size_at(const char *path);

/* plan_layout.c */

/* Fails with the reason, and the nearest thing that can be had. */
int layout_choose_for(const struct needs *needs, struct layout *layout, struct error *error);

/* The most that a log uses of any one of these disks. */
uint64_t log_most_used(const struct disks *disks, uint64_t parity);

/* plan_trial.c: formats a config of `memory` nodes, and gives what its last node can hold. */
int trial_measure(const char *config, uint64_t *usable, struct error *error);

/* plan_text.c. The caller frees the texts. */

/* Gives {"config", "usable", "survives", "disks", "layers"}. */
json_t *layout_describe(const struct needs *needs, const struct layout *layout);

/* The layout on `memory` nodes, with only the layers that decide its capacity. */
char *layout_trial_text(const struct needs *needs, const struct layout *layout);

/* Only the sections up to the log, whose logical disk is NAME-log/NAME. */
char *layout_log_text(const struct needs *needs, const struct layout *layout);

FILE *open_text(char **text, size_t *length);
void write_key(FILE *out, const char *key, const char *value);
void write_disk_keys(FILE *out, const struct disk *disk);

/* As in "4 TiB of its 12 TiB". */
struct error describe_use(uint64_t size, uint64_t most_used);

/* plan_edit.c: --add, --remove and --migrate. The result is {"config", "file", "next"}. */
int plan_edit(const struct invocation *invocation, json_t *result, struct error *error);

/* plan_draft.c: a copy of one file of the config. Lines that are not edited stay as they are. */
struct draft {
    const struct source *source;
    char **lines; /* by their number in the source, less one; each with its line ending */
    size_t count;
    const char *newline;
};

void draft_open(struct draft *draft, const struct document *document, const struct section *with);
void draft_free(struct draft *draft);

/* Puts the text above the section and its comment. Call this after all other edits. */
void draft_insert(struct draft *draft, const struct section *before, const char *text);

/* Keeps the comment above the section. Returns false if the section is in another file. */
bool draft_drop_section(struct draft *draft, const struct section *section);

/* For an entry that lists nodes. */
void draft_add_name(struct draft *draft, const struct entry *entry, const char *name);
void draft_drop_name(struct draft *draft, const struct entry *entry, const char *name);

/* The caller frees the text. */
char *draft_text(const struct draft *draft);
