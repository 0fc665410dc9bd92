/* faults.h: what goes wrong besides crashes, and when. impact.h says what may follow. */
#pragma once

#include "sim/world.h"

/* The names of `enum fault`, in its order. */
extern const char *const fault_names[FAULT_COUNT];

/* May add the seed's kind of fault to the plan for a life. */
void faults_plan(struct fate *fate);

/* Counts an event. A planned fault may begin or end at any event. */
void faults_count_event(void);

/* Before the daemon starts. */
void faults_begin_life(void);

/* Between lives: makes one disk vanish, or makes all disks well. */
void faults_take_away(struct disk *disk);
void faults_end_all(void);

/* answers.c. Each function returns the host's error, or zero. faults_meet_request() may wait. */
int faults_meet_request(struct disk *disk, const struct viola_request *request);
int faults_meet_open(struct disk *disk, bool is_read_only, struct error *error);
int faults_meet_note(struct error *error);

/* The answer to a request on a descriptor whose device has been unplugged since. */
int faults_meet_stale_handle(struct disk *disk);

/* The capacity that the disk reports. */
uint64_t faults_meet_size(struct disk *disk);

/* Call this once the daemon has gone, and before the model is told. */
void faults_end_life(void);

/* rot.c: corrupts a sector of a disk whose corruption must be detected, and with `needs_repair`
 * also repaired. Returns false if there is no such disk. */
bool faults_rot(bool needs_repair);

/* reuse.c. faults_reuse() gives a labelled disk to another program. After that, any request that
 * does more than read the disk's ends fails the life. */
void faults_reuse(struct disk *disk);
void faults_guard_reused(const struct disk *disk, const struct viola_request *request);
bool faults_name_signature(const struct disk_ends *ends, struct error *name);
