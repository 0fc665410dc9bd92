/* faults.c: decides when disks fail and recover. */
#include "sim/faults.h"

#include "sim/medium.h"
#include "sim/traits.h"

#define LATEST_ARRIVAL (3 * VIOLA_SECOND)

const char *const fault_names[FAULT_COUNT] = {"none",      "errors", "loss",  "read-only",
                                              "discards",  "late",   "reuse", "full",
                                              "state-dir", "drops",  "rot",   "bad-sector"};

/* One of this config or the next. */
static struct disk *random_disk(void)
{
    for (;;) {
        struct disk *disk = &world->disks[random_below(world->disk_count)];

        if (disk_is_in(disk, world->stage) || disk_is_in(disk, world->stage + 1))
            return disk;
    }
}

static bool counts_as_lost_soon(const struct disk *disk)
{
    return (disk->is_suspect && disk->named_in >> world->stage) ||
           disk_is_replaced_in(disk, world->stage + 1);
}

/* Often picks a disk that is already suspect or is about to be replaced, so that redundancy holds
 * and the model stays strict. */
static struct disk *choose_victim(void)
{
    struct disk *chosen = random_disk();
    uint64_t seen = 0;

    if (!one_in(3))
        for_each_disk (disk)
            chosen = counts_as_lost_soon(disk) && one_in(++seen) ? disk : chosen;
    return chosen;
}

static bool makes_disks_sick(void)
{
    return world->fault == FAULT_LOSS || world->fault == FAULT_READ_ONLY ||
           world->fault == FAULT_REUSE || world->fault == FAULT_FULL ||
           world->fault == FAULT_STATE_DIR;
}

void faults_plan(struct fate *fate)
{
    if (world->fault == FAULT_ERRORS && one_in(3)) {
        fate->erring_disk = one_in(3) ? NULL : choose_victim();
        fate->error_odds = 20 + random_scale(1000);
        fate->only_reads_fail = one_in(4);
    }
    if (world->fault == FAULT_STATE_DIR && world->is_formatted && one_in(2))
        fate->state_dir_fails_for = 1 + random_below(10 * VIOLA_SECOND);
    if (!makes_disks_sick())
        return;
    if (world->is_formatted && one_in(3))
        fate->events_to_sickness = random_scale(200);
    fate->events_to_return = random_scale(400);
}

static enum sickness draw_sickness(const struct disk *disk)
{
    if (world->fault == FAULT_READ_ONLY || world->fault == FAULT_FULL)
        return world->fault == FAULT_FULL ? DISK_FULL : DISK_READ_ONLY;
    if (disk_is_redundant(disk) && one_in(8))
        return DISK_HANGS;
    return one_in(3) ? DISK_PULLED : DISK_GONE;
}

static void fall_sick(struct disk *disk, enum sickness sickness)
{
    static const char *const names[] = {[DISK_GONE] = "is gone",
                                        [DISK_HANGS] = "hangs",
                                        [DISK_PULLED] = "has a capacity of 0",
                                        [DISK_READ_ONLY] = "is read-only",
                                        [DISK_FULL] = "is on a full file system"};

    if (disk->sickness)
        return;
    disk->sickness = sickness;
    narrate("%s %s", disk->name, names[sickness]);
}

/* The images of a full host all suffer at once. */
static void strike(void)
{
    struct disk *victim = choose_victim();
    bool hits_all = world->fault == FAULT_FULL && one_in(2);

    for_each_disk (disk)
        if (disk == victim || hits_all)
            fall_sick(disk, draw_sickness(disk));
}

static bool is_any_reused(void)
{
    for_each_disk (disk)
        if (disk->is_reused)
            return true;
    return false;
}

static void recover(struct disk *disk)
{
    if (!disk->sickness)
        return;
    if (world->fault == FAULT_REUSE && !is_any_reused() && one_in(disk_is_redundant(disk) ? 2 : 8))
        faults_reuse(disk);
    disk->sickness = DISK_WELL;
    disk->returns_at = 0;
    narrate("%s is back", disk->name);
}

/* A disk on which clients depend keeps its cache until the daemon has gone, since no program could
 * hide that loss from their reads. A pulled disk stays away long enough to be told from a full
 * disk. */
static void recover_under_load(struct disk *disk)
{
    if (disk->sickness == DISK_PULLED && world->clock < disk->life.struck_at + VIOLA_SECOND)
        return;
    if (disk->sickness && disk_is_redundant(disk) && disk->life.has_told_of_loss)
        medium_cut_power(disk);
    recover(disk);
}

/* Empties only a store's own note, because a person has to resolve a lost lien. */
static void empty_a_note(void)
{
    struct named_file *chosen = NULL;
    uint64_t seen = 0;

    for (struct named_file *note = world->notes; note < world->notes + MOST_FILES; note++)
        if (*note->name && stage_find_node(world->stage, note->name) && one_in(++seen))
            chosen = note;
    if (!chosen)
        return;
    chosen->text[0] = '\0';
    world->has_empty_note = true;
    narrate("the file of %s in state-dir is empty", chosen->name);
}

void faults_take_away(struct disk *disk)
{
    fall_sick(disk, DISK_GONE);
}

void faults_end_all(void)
{
    for_each_disk (disk)
        recover(disk);
}

void faults_begin_life(void)
{
    if (world->fate.rests) {
        faults_end_all();
    } else if (world->fault == FAULT_LATE && world->is_formatted && one_in(2)) {
        struct disk *disk = choose_victim();

        fall_sick(disk, DISK_GONE);
        disk->returns_at = world->clock + 1 + random_below(LATEST_ARRIVAL);
        /* An operator who applies a config has stopped waiting for the disk. */
        world->fate.change_after = 0;
    } else if (world->fault == FAULT_STATE_DIR && one_in(8)) {
        empty_a_note();
    }
}

void faults_count_event(void)
{
    struct fate *fate = &world->fate;

    if (fate->spares_start && !world->life.has_served)
        return;
    if (fate->events_to_crash && --fate->events_to_crash == 0)
        disks_crash();
    if (fate->events_to_sickness && --fate->events_to_sickness == 0)
        strike();
    if (fate->events_to_return && --fate->events_to_return == 0)
        recover_under_load(random_disk());
}

/* A fast disk drops its cache with no error to show for it. */
static bool drops_silently(const struct disk *disk)
{
    return world->fault == FAULT_DROPS && world->is_formatted && disk->is_fast &&
           disk->cached_count && !world->fate.rests && one_in(2);
}

void faults_end_life(void)
{
    for_each_disk (disk) {
        if (drops_silently(disk)) {
            narrate("%s drops its cache", disk->name);
            disk->life.may_lose_cache = disk->life.has_told_of_loss = disk->is_damaged = true;
        }
        if (disk->life.has_told_of_loss)
            medium_cut_power(disk);
        if (disk->returns_at || one_in(2))
            recover(disk);
    }
}
