/* reuse.c: a disk that is wiped or put to other use while it is away. The daemon may look at its
 * ends, and nothing more. */
#include <inttypes.h>

#include "graph/io/request.h"
#include "sim/faults.h"
#include "sim/life.h"
#include "sim/medium.h"

#define MBR_MAGIC_OFFSET 510
#define PROBED_BYTES (2 * MIB)

static const char foreign_magic[16] = "other software";

bool faults_name_signature(const struct disk_ends *ends, struct error *name)
{
    for (size_t at = 0; at <= PAGE_BYTES && at + SECTOR_BYTES <= ends->first_length;
         at += PAGE_BYTES) {
        if (memcmp((const char *)ends->first + at, foreign_magic, sizeof(foreign_magic)) == 0) {
            error_format(name, "another program's data");
            return true;
        }
    }
    return false;
}

/* Changes the disk as wipefs does; as mkfs does; or as md and swap do, which skip the first
 * sector. */
void faults_reuse(struct disk *disk)
{
    uint8_t sector[SECTOR_BYTES] = {0};
    uint64_t way = random_below(3);

    if (!disk->is_labelled || disk->size < sizeof(sector))
        return;
    medium_read(disk, &(struct viola_request){VIOLA_READ, 0, 0, sizeof(sector), sector});
    if (!sector[MBR_MAGIC_OFFSET])
        return;
    if (way)
        memcpy(memset(sector, 0, sizeof(sector)), foreign_magic, sizeof(foreign_magic));
    else
        memset(sector + MBR_MAGIC_OFFSET, 0, 2);
    medium_overwrite(disk, sector, span_of(way == 2 ? PAGE_BYTES : 0, sizeof(sector)));
    disk->is_reused = disk->is_damaged = true;
    narrate("%s is %s", disk->name, way ? "reused" : "wiped");
}

void faults_guard_reused(const struct disk *disk, const struct viola_request *request)
{
    struct span middle = {PROBED_BYTES, subtract_or_zero(disk->size, MIB)};

    /* `init` looks further, for the signatures of other programs. */
    if (op_changes_data(request->op) ||
        (request->op == VIOLA_READ && !graph.is_initializing &&
         spans_overlap(middle, span_of(request->offset, request->length))))
        life_fail("%s got a %s at byte %" PRIu64 " after it was wiped or reused", disk->name,
                  op_name(request->op), request->offset);
}
