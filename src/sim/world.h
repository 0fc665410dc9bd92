/*
 * world.h: the state that survives the simulated daemon.
 *
 * A life is one run of the daemon, and its fate is the plan of its faults. Each life is a child
 * process, so a crash is a real exit, and takes every fiber and every plugin's state with it. The
 * world is memory that all lives share.
 */
#pragma once

#include "graph/core/graph.h"
#include "runtime/host.h"

#define SECTOR_BYTES UINT64_C(512)

#define MOST_DISKS 64
#define MOST_CACHED_WRITES 1024
#define MOST_FILES 128
#define FILE_TEXT_BYTES 8192
#define REMEMBERED_WRITES 64

struct cached_write {
    struct span span;
    off_t position;    /* of its data in the log, or -1 for zeroes */
    uint64_t ended_at; /* zero while it is in flight */
};

/* A seed has one kind of fault besides its crashes, so that as little as possible may fail. */
enum fault {
    FAULT_NONE,
    FAULT_ERRORS,
    FAULT_LOSS,
    FAULT_READ_ONLY,
    FAULT_DISCARDS,
    FAULT_LATE,
    FAULT_REUSE,
    FAULT_FULL,
    FAULT_STATE_DIR,
    FAULT_DROPS,
    FAULT_ROT,
    FAULT_BAD_SECTOR,
    FAULT_COUNT,
};

enum sickness {
    DISK_WELL,
    DISK_GONE,
    DISK_HANGS,
    DISK_PULLED, /* it is still there, with a capacity of zero */
    DISK_READ_ONLY,
    DISK_FULL, /* it is a sparse image on a full file system */
};

/* What a disk has done to the daemon in one life. Times are zero for never. */
struct disk_life {
    uint64_t struck_at;   /* its last fault */
    uint64_t fails_until; /* and until when that may fail requests */
    uint64_t opens_after; /* when the last node that it has hindered must be open again */
    bool was_full;
    bool may_lose_cache;   /* a flush has failed, or a request has found it gone */
    bool has_told_of_loss; /* and that request has ended: only then does it lose its cache */
};

struct disk {
    const char *name; /* its path, or its node's if it is RAM */
    int visible_fd, durable_fd, log_fd;
    uint64_t size; /* zero until it is created or first opened */
    uint32_t alignment;
    bool is_image; /* its section has a `size`, so it is absent until `init` creates it */

    /* A bit for each config: those that have the disk, that cannot do without it, that cannot
     * repair corruption on it, and in which a new disk takes its place. See traits.h. */
    uint32_t named_in, needed_in, beyond_repair_in, replaced_in;
    bool is_verified; /* in every config, a layer above detects corruption */

    /* Whether, in every config, the disk is labelled or unused, is a spare, and is a fast disk. */
    bool is_labelled, is_spare, is_fast;

    enum sickness sickness;
    uint64_t returns_at; /* if it is late, or zero */
    bool is_suspect;     /* it has been new or faulty since the daemon last had time to rebuild */
    bool has_delayed; /* since then it has hung, or hindered an open: any node above may be out */
    bool is_damaged;  /* for the rest of the seed */
    bool is_reused;
    bool has_failed_write;  /* in this seed */
    struct span bad_sector; /* it cannot be read until it is written */
    struct disk_life life;

    struct cached_write cache[MOST_CACHED_WRITES];
    size_t cached_count;
    off_t log_end;
    uint64_t written[REMEMBERED_WRITES], write_count; /* a sample of the sectors */
};

struct named_file {
    char name[CONFIG_MAX_NAME + 1];
    int fd;     /* of a shared file */
    char *text; /* of a note or a secret: apart, so that a search by name touches few pages */
    size_t length;
};

/* What a node's status has said: that it survives the loss of so many further members. */
struct claim {
    const struct node_spec *node; /* or NULL */
    uint64_t losses;
};

/* What is to happen in one life. Events are the disks' writes and flushes. */
struct fate {
    uint64_t events_to_crash, events_to_sickness, events_to_return; /* zero for never */
    uint64_t error_odds;            /* one disk operation in this many fails */
    const struct disk *erring_disk; /* or NULL for all */
    bool only_reads_fail;
    uint64_t state_dir_fails_for; /* state-dir fails for this long from the start */
    uint64_t requests;
    uint64_t change_after; /* when the next config is applied, or zero */
    struct claim claim;    /* which this life puts to the test, with no other fault */
    bool verifies_first;
    bool spares_start; /* no event counts until the clients have begun */
    bool rests;        /* there is no fault, and the daemon gets the time to rebuild */
    bool dies_idle;    /* after resting, the process is killed with nothing in flight */
    bool is_last;      /* of its seed */
};

/* What has happened in one life. */
struct life {
    size_t first_stage, last_stage; /* the configs that it has run or tried to apply */
    uint64_t began_at, last_io_at;
    uint64_t state_dir_failed_at; /* or zero */
    unsigned openers;             /* the fibers that may be opening nodes now */
    struct claim claim;           /* at the crash */
    bool has_served;              /* the clients have begun */
    bool is_applying, has_healed;
    bool needs_person; /* a node waits for `violactl accept` */
};

struct world {
    uint64_t random_state, clock;
    uint64_t digest; /* of every disk operation, to show that a seed replays exactly */
    struct disk disks[MOST_DISKS];
    size_t disk_count;
    struct named_file shared[MOST_FILES], notes[MOST_FILES], secrets[MOST_FILES];

    bool is_verbose;
    enum fault fault;
    struct fate fate;
    struct life life;
    bool is_formatted;
    size_t stage;        /* the config that was last applied */
    size_t healed_stage; /* the one under which the daemon last had time to rebuild */
    size_t tried_stage;  /* the latest that it has tried to apply since then */
    bool has_failed_note, has_empty_note; /* in state-dir, since then */
    bool has_changed_under_fault;         /* the config has, since then */
    bool has_crashed;                     /* since then */
    const char *crowded[MOST_DISKS];      /* the nodes that may have run out of space */
    size_t crowded_count;

    uint64_t changes, degraded_lives, claims_tested;
    uint64_t requests, reads_checked, errors_allowed, verbs, overlaps, leak_checks;
    struct error failure;
};

/* The configs that a seed goes through. */
#define MOST_STAGES 16
struct stages {
    struct checked_config *configs[MOST_STAGES];
    size_t count;
};

extern struct stages stages;
extern struct world *world;

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define for_each_disk(item)                                                                        \
    for (struct disk *item = world->disks; item < world->disks + world->disk_count; item++)
/* NOLINTEND(bugprone-macro-parentheses) */

enum life_end {
    LIFE_STOPPED = 10,
    LIFE_CRASHED,
    LIFE_FAILED,
};

static inline uint64_t random_below(uint64_t bound)
{
    return split_mix(&world->random_state) % bound;
}

static inline bool one_in(uint64_t odds)
{
    return random_below(odds) == 0;
}

/* From 1 to `most`, with small numbers as likely as large ones. */
static inline uint64_t random_scale(uint64_t most)
{
    return 1 + random_below(max_u64(most >> random_below(64 - (uint64_t)__builtin_clzll(most)), 1));
}

/* host.c */
extern struct host simulated_host;
void *map_for_all_lives(size_t size);
void host_create(void);
void host_reset(void);
void host_cut_power(void);

/* Adds a line to the log of a seed that is replayed. */
void narrate(const char *format, ...) PRINTF(1);
_Noreturn void life_fail(const char *format, ...) PRINTF(1);

/* disk.c and medium.c. disk_add() returns NULL if there are too many disks. Looking up a disk that
 * does not exist ends the life. */
struct disk *disk_add(const char *name);
struct disk *disk_find(const char *name);
void disks_reset(void);
void disks_cut_power(void);

/* Ends the life, with the writes that are in flight torn. */
_Noreturn void disks_crash(void);

int disk_create(const char *path, uint64_t size, struct error *error);
int disk_open(const struct file_options *options, struct viola_file **file, struct error *error);
int disk_open_ram(const char *name, uint64_t size, struct viola_file **file, struct error *error);
