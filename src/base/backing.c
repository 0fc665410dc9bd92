/* backing.c: follows paths through sysfs down to an inode or a whole disk. */
#include "base/backing.h"

#include <ctype.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "base/fs.h"
#include "base/text.h"

static uint64_t number_attribute(const char *device, const char *name)
{
    AUTO_FREE char *text = read_attribute("/sys/dev/block/%s/%s", device, name);

    return text ? strtoull(text, NULL, 10) : 0;
}

static struct backing part_of(struct backing whole, uint64_t offset, uint64_t length)
{
    whole.span = span_of(whole.span.start + offset, length);
    whole.whole = whole.whole || !offset ? whole.whole : whole.stable_id;
    whole.stable_id =
        whole.stable_id && offset ? hash_number(whole.stable_id, offset) : whole.stable_id;
    return whole;
}

static uint64_t hash_device_name(const char *device)
{
    static const char *const names[] = {"wwid", "device/wwid", "dm/uuid", "md/uuid", "serial"};
    uint64_t hash = 0;

    for (size_t i = 0; !hash && i < COUNT_OF(names); i++) {
        AUTO_FREE char *text = read_attribute("/sys/dev/block/%s/%s", device, names[i]);

        hash = text && *text ? hash_text(0, text) : 0;
    }
    return hash;
}

struct backing backing_of_device(const char *device)
{
    struct backing backing = {
        true, hash_text(0, device), {0, UINT64_MAX}, hash_device_name(device)};
    AUTO_FREE char *disk = number_attribute(device, "partition")
                               ? read_attribute("/sys/dev/block/%s/../dev", device)
                               : NULL;
    AUTO_FREE char *image =
        disk ? NULL : read_attribute("/sys/dev/block/%s/loop/backing_file", device);

    if (disk) {
        backing = part_of(backing_of_device(disk), number_attribute(device, "start") * 512,
                          number_attribute(device, "size") * 512);
    } else if (image) {
        struct backing file = backing_of(image);
        uint64_t limit = number_attribute(device, "loop/sizelimit");

        if (file.exists)
            backing =
                part_of(file, number_attribute(device, "loop/offset"), limit ? limit : UINT64_MAX);
    }
    return backing;
}

static uint64_t hash_absent_path(const char *path, int links_left)
{
    AUTO_FREE char *directory = path_directory(path);
    AUTO_FREE char *canonical = realpath(directory, NULL);
    const char *slash = strrchr(path, '/');
    AUTO_FREE char *followed = links_left ? path_follow_link(path) : NULL;

    return followed
               ? hash_absent_path(followed, links_left - 1)
               : hash_text(hash_text(0, canonical ? canonical : directory), slash ? slash : path);
}

/* Linux and udev name a partition after its disk: vda1, loop0p1, by-path/NAME-part1. */
static uint64_t hash_disk_path(const char *partition)
{
    AUTO_FREE char *path = must_strdup(partition);
    char *end = path + strlen(path);

    while (end > path && isdigit((uint8_t)end[-1]))
        *--end = '\0';
    if (end - path > 5 && strcmp(end - 5, "-part") == 0)
        end[-5] = '\0';
    else if (end - path > 2 && end[-1] == 'p' && isdigit((uint8_t)end[-2]))
        end[-1] = '\0';

    return strcmp(path, partition) == 0 ? 0 : hash_text(0, path);
}

struct backing backing_of(const char *path)
{
    struct statx status = {0};
    char name[96];

    if (!path_answers(path))
        return (struct backing){false, hash_text(0, path), {0, UINT64_MAX}};
    if (statx(AT_FDCWD, path, 0, STATX_TYPE | STATX_INO | STATX_BTIME, &status) < 0)
        return (struct backing){false, hash_absent_path(path, 8), {0, UINT64_MAX}};
    if (S_ISBLK(status.stx_mode)) {
        snprintf(name, sizeof(name), "%u:%u", status.stx_rdev_major, status.stx_rdev_minor);

        struct backing backing = backing_of_device(name);
        if (!backing.stable_id && number_attribute(name, "partition"))
            backing.whole = hash_disk_path(path);
        return backing;
    }
    /* The time of birth tells a new file from a deleted one whose inode it reuses. */
    snprintf(name, sizeof(name), "%u:%u/%llu/%lld.%u", status.stx_dev_major, status.stx_dev_minor,
             status.stx_ino, status.stx_btime.tv_sec, status.stx_btime.tv_nsec);
    return (struct backing){
        true, hash_text(0, name), {0, UINT64_MAX}, hash_text(0, strchr(name, '/'))};
}
