/* usage.c: finding NBD devices, and who uses them, through sysfs and /proc. */
#include <fcntl.h>
#include <glob.h>
#include <string.h>

#include "base/backing.h"
#include "base/fs.h"
#include "base/text.h"
#include "frontend/device/kernel.h"

int kernel_find(const char *prefix, int first)
{
    CLEANUP(globfree) glob_t found = {0};
    int lowest = -1;

    glob("/sys/block/nbd*/backend", GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        AUTO_FREE char *backend = read_attribute("%s", found.gl_pathv[i]);
        int index = (int)strtol(text_after(found.gl_pathv[i], "/sys/block/nbd"), NULL, 10);

        if (backend && text_after(backend, prefix) && index >= first &&
            (lowest < 0 || index < lowest))
            lowest = index;
    }
    return lowest;
}

/* udev opens every device for a moment, which does not count as a use. */
static int check_opener(const char *link, const char *device, struct error *error)
{
    char target[64] = "";
    const char *rest =
        readlink(link, target, sizeof(target) - 1) > 0 ? text_after(target, device) : NULL;

    if (!rest || (*rest && *rest != 'p'))
        return 0;

    long pid = strtol(text_after(link, "/proc/"), NULL, 10);
    AUTO_FREE char *name = read_attribute("/proc/%ld/comm", pid);
    return !name || pid == getpid() || strstr(name, "udev")
               ? 0
               : FAIL(error, EBUSY, "%s is open in %s (process %ld)", target, name, pid);
}

/* Checks that the device is unused. While `*fd` is open, nobody can mount it. `*fd` may stay -1. */
static int claim(int index, int *fd, struct error *error)
{
    AUTO_FREE char *path = must_format("/dev/nbd%d", index);
    CLEANUP(globfree) glob_t links = {0};

    int err = backing_check_unmounted(path, error);
    if (err)
        return err;
    glob("/proc/[0-9]*/fd/*", GLOB_NOSORT, NULL, &links);
    for (size_t i = 0; !err && i < links.gl_pathc; i++)
        err = check_opener(links.gl_pathv[i], path, error);
    if (err)
        return err;
    *fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (*fd < 0 && errno == EBUSY)
        return FAIL(error, EBUSY, "%s is mounted or in use by the kernel", path);
    return 0;
}

int kernel_check_unused(int index, struct error *error)
{
    AUTO_CLOSE int fd = -1;

    return claim(index, &fd, error);
}

/* The device is free again only once its last opener has gone. Then udev must drop its link. */
static void await_release(int index)
{
    AUTO_FREE char *path = must_format("/sys/block/nbd%d/backend", index);

    for (int waited_ms = 0; waited_ms < 1000 && access(path, F_OK) == 0; waited_ms += 10)
        usleep(10000);
    kernel_set_attribute(index, "uevent", "change");
}

void kernel_set_attribute(int index, const char *name, const char *value)
{
    AUTO_FREE char *path = must_format("/sys/block/nbd%d/%s", index, name);
    AUTO_CLOSE int fd = open(path, O_WRONLY | O_CLOEXEC);

    if (fd >= 0)
        write_all(fd, value, strlen(value));
}

int kernel_disconnect(int index, bool is_forced, struct error *error)
{
    int fd = -1, err = is_forced ? 0 : claim(index, &fd, error);

    if (!err)
        err = kernel_disconnect_now(index, error);
    close_if_open(&fd);
    if (!err)
        await_release(index);
    return err;
}
