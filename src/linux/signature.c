/* signature.c: libblkid takes only descriptors, so it is shown a sparse copy of the disk's ends. */
#include "linux/signature.h"

#include <blkid/blkid.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <viola/runtime.h>

struct task {
    const struct disk_ends *ends;
    struct error *name;
    bool is_found;
};

static void describe(blkid_probe probe, struct error *name)
{
    const char *type = "", *usage = "", *table = NULL;

    blkid_probe_lookup_value(probe, "TYPE", &type, NULL);
    blkid_probe_lookup_value(probe, "USAGE", &usage, NULL);
    blkid_probe_lookup_value(probe, "PTTYPE", &table, NULL);
    if (!*type && table)
        error_format(name, "a partition table (%s)", table);
    else
        error_format(name, "%s (%s)",
                     strcmp(usage, "filesystem") == 0         ? "a file system"
                     : strcmp(type, "crypto_LUKS") == 0       ? "a LUKS header"
                     : strcmp(type, "linux_raid_member") == 0 ? "an md member"
                     : strcmp(type, "LVM2_member") == 0       ? "an LVM member"
                                                              : "a signature",
                     type);
}

static void look(void *context)
{
    struct task *task = context;
    const struct disk_ends *ends = task->ends;
    int fd = memfd_create("ends", MFD_CLOEXEC);
    blkid_probe probe = blkid_new_probe();
    off_t last_start = (off_t)(ends->size - ends->last_length);

    if (fd < 0 || !probe || ftruncate(fd, (off_t)ends->size) < 0 ||
        (ends->last && pwrite(fd, ends->last, ends->last_length, last_start) < 0) ||
        pwrite(fd, ends->first, ends->first_length, 0) < 0 ||
        blkid_probe_set_device(probe, fd, 0, 0) < 0) {
        fail_errno(task->name, "something that cannot be examined");
        task->is_found = true;
    } else {
        blkid_probe_enable_partitions(probe, true);
        blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_BADCSUM);
        blkid_probe_filter_superblocks_type(probe, BLKID_FLTR_NOTIN,
                                            (char *[]){(char *)ends->own_type, NULL});
        task->is_found = blkid_do_fullprobe(probe) == 0;
        if (task->is_found)
            describe(probe, task->name);
    }
    blkid_free_probe(probe);
    if (fd >= 0)
        close(fd);
}

bool signature_probe(const struct disk_ends *ends, struct error *name)
{
    struct task task = {ends, name, false};

    look(&task);
    return task.is_found;
}

bool signature_name(const struct disk_ends *ends, struct error *name)
{
    struct task task = {ends, name, false};

    viola_offload(look, &task);
    return task.is_found;
}
