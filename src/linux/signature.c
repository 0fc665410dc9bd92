/* signature.c: libblkid takes only descriptors, so it is shown a sparse copy of the disk's ends. */
#include "base/fs.h"
#include "linux/linux.h"

#include <blkid/blkid.h>
#include <string.h>
#include <sys/mman.h>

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

bool signature_probe(const struct disk_ends *ends, struct error *name)
{
    AUTO_CLOSE int fd = memfd_create("ends", MFD_CLOEXEC);
    blkid_probe probe = blkid_new_probe();
    off_t last_start = (off_t)(ends->size - ends->last_length);
    bool is_found = true;

    if (fd < 0 || !probe || ftruncate(fd, (off_t)ends->size) < 0 ||
        (ends->last && pwrite(fd, ends->last, ends->last_length, last_start) < 0) ||
        pwrite(fd, ends->first, ends->first_length, 0) < 0 ||
        blkid_probe_set_device(probe, fd, 0, 0) < 0) {
        fail_errno(name, "something that cannot be examined");
    } else {
        blkid_probe_enable_partitions(probe, true);
        blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_BADCSUM);
        blkid_probe_filter_superblocks_type(probe, BLKID_FLTR_NOTIN,
                                            (char *[]){(char *)ends->own_type, NULL});
        is_found = blkid_do_fullprobe(probe) == 0;
        if (is_found)
            describe(probe, name);
    }
    blkid_free_probe(probe);
    return is_found;
}

static int probe_step(void *ends, struct error *name)
{
    return signature_probe(ends, name);
}

bool signature_name(const struct disk_ends *ends, struct error *name)
{
    return offload_call(probe_step, (void *)ends, name);
}
