/* faults.h: what goes wrong besides crashes, and when. impact.h says what may follow. */
#pragma once

#include "sim/world.h"

/* The names of `enum fault`, in its order. */
extern const char *const fault_names[FAULT_COUNT];

/* Adds the seed's kind of fault to the fate of a life, perhaps. */
void faults_plan(struct fate *fate);

/* A moment at which the fate may strike. */
void faults_count_event(void);

/* Before the daemon starts. */
void faults_begin_life(void);

/* answers.c. Each gives the error that the host answers with, or zero. The first may wait. */
int faults_meet_request(struct disk *disk, const struct viola_request *request);
int faults_meet_open(struct disk *disk, bool is_read_only, struct error *error);
int faults_meet_note(struct error *error);

/* The answer to a request on a descriptor whose device has been unplugged since. */
int faults_meet_stale_handle(struct disk *disk);

/* The capacity that the disk reports. */
uint64_t faults_meet_size(struct disk *disk);

/* Once the daemon has gone, and before the model hears of it. */
void faults_end_life(void);

/* rot.c: spoils a sector of a disk on which that must be noticed. With `needs_repair`, it must be
 * repaired too. False if there is no such disk. */
bool faults_rot(bool needs_repair);

/* reuse.c. The first does nothing to a disk without a label. The second ends the life if the
 * request is more than a look at such a disk's ends. */
void faults_reuse(struct disk *disk);
void faults_guard_reused(const struct disk *disk, const struct viola_request *request);
bool faults_name_signature(const struct disk_ends *ends, struct error *name);
