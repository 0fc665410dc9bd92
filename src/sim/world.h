/*
 * world.h: what outlives the simulated daemon.
 *
 * Each life of the daemon is a child process, so a crash is a real exit, and takes every fiber and
 * every plugin's state with it. The world is shared with those children.
 */
#pragma once

#include "graph/graph.h"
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

struct disk {
    const char *name; /* its path, or its node's if it is RAM */
    int visible_fd, durable_fd, log_fd;
    uint64_t size; /* zero until it is created or first opened */
    uint32_t alignment;
    bool is_gone, hangs, is_written_off;
    bool was_missed; /* in this life a request has found it gone */
    bool has_erred;  /* and has said so, or a flush has failed: only then may it lose its cache */
    bool may_rot;
    bool may_vanish; /* without a client noticing, as long as no node above fails */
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

/* What is to happen in one life. Events are the disks' writes and flushes. */
struct fate {
    uint64_t events_to_crash, events_to_loss, events_to_return; /* zero for never */
    uint64_t error_odds; /* one disk operation in this many fails */
    uint64_t requests;
    uint64_t change_after; /* this time, the next config is applied; or zero */
    bool verifies_first, awaits_jobs;
    bool spares_start; /* no event counts until the clients have begun */
};

struct world {
    uint64_t random_state, clock;
    uint64_t digest; /* of every disk operation, to show that a seed replays exactly */
    struct disk disks[MOST_DISKS];
    size_t disk_count;
    struct named_file shared[MOST_FILES], notes[MOST_FILES], secrets[MOST_FILES];

    struct fate fate;
    bool is_formatted, has_idle_jobs;
    bool has_served;    /* in this life, the clients have begun */
    bool has_failed_io; /* in this life, a disk has given EIO */
    bool has_absentee;  /* in this life, a disk was gone when it was to be opened */
    bool has_distrust;  /* in this life, a store has given up its unflushed writes */
    bool is_troubled;   /* a fault of this life excuses errors */
    bool has_rotted;
    bool is_stormy;    /* in this seed, disks give errors or vanish */
    bool needs_person; /* a node waits for `violactl accept` */
    size_t stage;      /* the config that was last applied */
    uint64_t changes, degraded_lives;
    uint64_t requests, reads_checked, errors_excused, verbs;
    struct error failure;
};

extern struct world *world;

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
_Noreturn void life_fail(const char *format, ...) PRINTF(1);

/* disk.c and medium.c */
int disks_create(const struct blueprint *blueprint, struct error *error);
void disks_reset(void);
void disks_cut_power(void);

/* A moment at which the fate may strike. */
void disks_count_event(void);

/* Ends the life, with the writes that are in flight torn. */
_Noreturn void disks_crash(void);

/* Those that are gone lose their caches, now that no store relies on them. */
void disks_write_off(const char *name);

/* Flips a bit in a sector that has been written. False if the disk that it picks may not rot. */
bool disks_rot(void);
int disk_create(const char *path, uint64_t size, struct error *error);
int disk_open(const struct file_options *options, struct viola_file **file, struct error *error);
int disk_open_ram(const char *name, uint64_t size, struct viola_file **file, struct error *error);

/* life.c */
extern struct graph graph;

/* Whether a fault that the graph cannot hide has struck in this life. */
bool is_excused(void);

/* A layer that holds acknowledged writes cannot flush them to a thin child that is full. */
bool lies_on_a_full_volume(void);

/* The configs that a seed goes through. */
#define MOST_STAGES 16
struct stages {
    struct blueprint *blueprints[MOST_STAGES];
    size_t count;
};

/* On a fiber of the child. Takes the stages, and does not return. */
void life_run(void *argument);
