/* answers.c: the errors that a faulty host returns, and the record of them that impact.c uses. */

#include "graph/io/request.h"
#include "sim/faults.h"
#include "sim/impact.h"
#include "sim/medium.h"
#include "sim/model.h"

#define HANG (40 * VIOLA_SECOND)
/* A rejected zero becomes writes, and the simulator keeps those in memory. */
#define LONGEST_REJECTED (4 * MIB)

/* The fault lasts for `duration`. A node that meets one while it opens stays closed for a while. */
static void note_fault(struct disk *disk, uint64_t duration)
{
    uint64_t end = world->clock + duration;

    disk->is_suspect = true;
    disk->life.struck_at = max_u64(disk->life.struck_at, end);
    disk->life.fails_until =
        max_u64(disk->life.fails_until, end + (world->life.openers ? RECOVERY_TIME : 0));
}

/* The disk is not dropped for this, so a node that is opening may give up and try again later. */
static void hinder_opening(struct disk *disk)
{
    if (!world->life.openers)
        return;
    disk->life.opens_after = world->clock + RECOVERY_TIME;
    disk->has_delayed = true;
}

static int fail_request(struct disk *disk, const struct viola_request *request, int err)
{
    note_fault(disk, 0);
    if (request->op == VIOLA_FLUSH || err == VIOLA_GONE)
        disk->life.may_lose_cache = disk->life.has_told_of_loss = true;
    return err;
}

static int answer_when_sick(struct disk *disk, const struct viola_request *request)
{
    bool changes = op_changes_data(request->op);

    switch (disk->sickness) {
    case DISK_HANGS:
        note_fault(disk, HANG);
        disk->has_delayed = disk->life.may_lose_cache = true;
        viola_sleep(HANG);
        return fail_request(disk, request, VIOLA_GONE);
    case DISK_PULLED:
        disk->life.may_lose_cache = true;
        return fail_request(disk, request, changes ? -ENOSPC : -EIO);
    case DISK_READ_ONLY:
        return changes || (request->op == VIOLA_FLUSH && disk->cached_count)
                   ? fail_request(disk, request, -EROFS)
                   : 0;
    case DISK_FULL:
        if ((request->op != VIOLA_WRITE && !(request->flags & VIOLA_NO_HOLE)) ||
            !medium_has_hole(disk, span_of(request->offset, request->length)))
            return 0;
        disk->is_suspect = disk->life.was_full = true;
        /* A start must serve reads at once. After an `apply`, the next retry does. */
        if (world->life.is_applying)
            hinder_opening(disk);
        return -ENOSPC;
    default:
        return fail_request(disk, request, VIOLA_GONE);
    }
}

static bool errs(const struct disk *disk, const struct viola_request *request)
{
    const struct fate *fate = &world->fate;

    return fate->error_odds && (!fate->erring_disk || fate->erring_disk == disk) &&
           (!fate->only_reads_fail || request->op == VIOLA_READ) && one_in(fate->error_odds);
}

static void let_late_disk_arrive(struct disk *disk)
{
    if (disk->returns_at && world->clock >= disk->returns_at)
        disk->sickness = DISK_WELL;
}

static int meet_bad_sector(struct disk *disk, const struct viola_request *request)
{
    if (!spans_overlap(disk->bad_sector, span_of(request->offset, request->length)))
        return 0;
    if (request->op == VIOLA_WRITE || request->op == VIOLA_ZERO)
        disk->bad_sector = (struct span){0};
    return request->op == VIOLA_READ ? -EIO : 0;
}

int faults_meet_request(struct disk *disk, const struct viola_request *request)
{
    static const int rejections[] = {-EIO, -EREMOTEIO, -EINVAL, -EOPNOTSUPP};

    if (disk->sickness)
        return answer_when_sick(disk, request);
    if (disk->is_reused)
        faults_guard_reused(disk, request);
    if (world->fault == FAULT_LATE && disk->is_spare && request->op == VIOLA_WRITE &&
        request->length >= SECTOR_BYTES && model_is_client_data(request->data))
        life_fail("the spare %s has replaced a disk that was only late", disk->name);
    /* Refusing a discard is not a fault, and allows no request to fail. */
    if (world->fault == FAULT_DISCARDS &&
        (request->op == VIOLA_TRIM || request->op == VIOLA_ZERO) &&
        request->length <= LONGEST_REJECTED && one_in(2))
        return rejections[random_below(COUNT_OF(rejections))];
    if (!errs(disk, request))
        return meet_bad_sector(disk, request);
    hinder_opening(disk);
    return fail_request(disk, request, -EIO);
}

int faults_meet_stale_handle(struct disk *disk)
{
    return fail_request(disk, &(struct viola_request){0}, VIOLA_GONE);
}

int faults_meet_open(struct disk *disk, bool is_read_only, struct error *error)
{
    let_late_disk_arrive(disk);

    bool is_gone = disk->sickness == DISK_GONE || disk->sickness == DISK_HANGS;
    if (!is_gone && (disk->sickness != DISK_READ_ONLY || is_read_only))
        return 0;
    note_fault(disk, 0);
    return FAIL(error, is_gone ? ENOENT : EROFS, "%s is %s", disk->name,
                is_gone ? "gone" : "read-only");
}

/* A node that has opened with no size keeps that until the next `apply`. */
uint64_t faults_meet_size(struct disk *disk)
{
    if (disk->sickness != DISK_PULLED)
        return disk->size;
    note_fault(disk, 0);
    disk->life.fails_until = FOREVER;
    return 0;
}

int faults_meet_note(struct error *error)
{
    if (world->clock >= world->life.began_at + world->fate.state_dir_fails_for)
        return 0;
    if (!world->life.state_dir_failed_at)
        narrate("state-dir cannot be written");
    world->life.state_dir_failed_at = world->clock;
    world->has_failed_note = true;
    return FAIL(error, EROFS, "cannot write in state-dir: %s", strerror(EROFS));
}
