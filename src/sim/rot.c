/* rot.c: a sector that has been written goes bad, silently or with an error. */
#include <inttypes.h>

#include "sim/faults.h"
#include "sim/medium.h"
#include "sim/traits.h"

static bool can_rot(const struct disk *disk, bool needs_repair)
{
    if (world->fault == FAULT_BAD_SECTOR)
        return disk_is_redundant(disk) || !needs_repair;
    return needs_repair ? disk_is_repairable(disk) : disk->is_verified;
}

bool faults_rot(bool needs_repair)
{
    struct disk *chosen = NULL;
    uint64_t seen = 0;

    for_each_disk (disk)
        if (disk->write_count && disk_is_in(disk, world->stage) && can_rot(disk, needs_repair) &&
            one_in(++seen))
            chosen = disk;
    if (!chosen)
        return false;

    uint64_t offset =
        chosen->written[random_below(min_u64(chosen->write_count, REMEMBERED_WRITES))];
    narrate("%s goes bad at byte %" PRIu64, chosen->name, offset);
    if (world->fault == FAULT_BAD_SECTOR)
        chosen->bad_sector = span_of(align_down(offset, SECTOR_BYTES), SECTOR_BYTES);
    else
        medium_flip_bit(chosen, offset);
    chosen->is_damaged = true;
    return true;
}
