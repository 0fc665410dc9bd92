/* in_use.c: whether the kernel uses some storage: for a mount, as swap or behind a loop device. */
#include <glob.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "base/backing.h"
#include "base/fs.h"
#include "base/text.h"

static bool overlaps(const struct backing *wanted, struct backing other)
{
    return other.exists && backings_overlap(wanted, &other);
}

int backing_check_unmounted(const char *path, struct error *error)
{
    struct backing wanted = backing_of(path);
    FILE *mounts = fopen("/proc/self/mountinfo", "re");
    AUTO_FREE char *line = NULL;
    size_t capacity = 0;
    int err = 0;

    while (mounts && !err && getline(&line, &capacity, mounts) > 0) {
        char device[32], mount_point[512], source[512] = "";
        const char *type = strstr(line, " - ");

        if (sscanf(line, "%*s %*s %31s %*s %511s", device, mount_point) != 2 || !type)
            continue;
        sscanf(type, " - %*s %511s", source);
        /* btrfs shows a made-up device number, so only its source names the disk. */
        if (text_after(device, "0:")
                ? text_after(source, "/dev/") && overlaps(&wanted, backing_of(source))
                : overlaps(&wanted, backing_of_device(device)))
            err = FAIL(error, EBUSY, "%s is mounted on %s; unmount it first", path, mount_point);
    }
    if (mounts)
        fclose(mounts);
    return err;
}

/* /proc/swaps escapes its first column as a mount table does. */
static int check_not_swap(const char *path, const struct backing *wanted, struct error *error)
{
    FILE *swaps = setmntent("/proc/swaps", "re");
    char line[2 * PAGE_BYTES];
    struct mntent entry;
    int err = 0;

    while (swaps && !err && getmntent_r(swaps, &entry, line, sizeof(line)))
        if (*entry.mnt_fsname == '/' && overlaps(wanted, backing_of(entry.mnt_fsname)))
            err = FAIL(error, EBUSY, "%s is in use as swap; turn that off first", path);
    if (swaps)
        endmntent(swaps);
    return err;
}

static int check_not_attached(const char *path, const struct backing *wanted, struct error *error)
{
    CLEANUP(globfree) glob_t attached = {0};
    int err = 0;

    glob("/sys/block/loop*/loop", GLOB_NOSORT, NULL, &attached);
    for (size_t i = 0; !err && i < attached.gl_pathc; i++) {
        char *name = attached.gl_pathv[i] + strlen("/sys/block/");

        *strchr(name, '/') = '\0';
        AUTO_FREE char *device = read_attribute("/sys/block/%s/dev", name);
        if (device && overlaps(wanted, backing_of_device(device)))
            err = FAIL(error, EBUSY,
                       "%s is in use by /dev/%s; name that instead, or free it: losetup -d /dev/%s",
                       path, name, name);
    }
    return err;
}

int backing_check_unused(const char *path, struct error *error)
{
    struct backing wanted = backing_of(path);
    struct stat status;
    int err = backing_check_unmounted(path, error);

    if (!err)
        err = check_not_swap(path, &wanted, error);
    if (!err && wanted.exists && stat(path, &status) == 0 && S_ISREG(status.st_mode))
        err = check_not_attached(path, &wanted, error);
    return err;
}
