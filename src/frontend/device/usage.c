/* usage.c: finding NBD devices, and who uses them, through sysfs and /proc. */
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/backing.h"
#include "base/fs.h"
#include "base/text.h"
#include "frontend/device/kernel.h"

struct device_path {
    char text[32];
};

static struct device_path path_of(int index)
{
    struct device_path path;

    snprintf(path.text, sizeof(path.text), "/dev/nbd%d", index);
    return path;
}

int kernel_find(const char *prefix, int first)
{
    glob_t found;
    int lowest = -1;

    glob("/sys/block/nbd*/backend", GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char *backend = read_attribute("%s", found.gl_pathv[i]);
        int index = (int)strtol(text_after(found.gl_pathv[i], "/sys/block/nbd"), NULL, 10);

        if (backend && text_after(backend, prefix) && index >= first &&
            (lowest < 0 || index < lowest))
            lowest = index;
        free(backend);
    }
    globfree(&found);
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
    char *name = read_attribute("/proc/%ld/comm", pid);
    int err = !name || pid == getpid() || strstr(name, "udev")
                  ? 0
                  : FAIL(error, EBUSY, "%s is open in %s (process %ld)", target, name, pid);
    free(name);
    return err;
}

/* Checks that the device is unused. While `*fd` is open, nobody can mount it. `*fd` may be -1. */
static int claim(int index, int *fd, struct error *error)
{
    struct device_path path = path_of(index);
    glob_t links;

    *fd = -1;
    int err = backing_check_unmounted(path.text, error);
    if (err)
        return err;
    glob("/proc/[0-9]*/fd/*", GLOB_NOSORT, NULL, &links);
    for (size_t i = 0; !err && i < links.gl_pathc; i++)
        err = check_opener(links.gl_pathv[i], path.text, error);
    globfree(&links);
    if (err)
        return err;
    *fd = open(path.text, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (*fd < 0 && errno == EBUSY)
        return FAIL(error, EBUSY, "%s is mounted or in use by the kernel", path.text);
    return 0;
}

int kernel_check_unused(int index, struct error *error)
{
    int fd, err = claim(index, &fd, error);

    if (fd >= 0)
        close(fd);
    return err;
}

/* The device is free again only once its last opener has gone. Then udev must drop its link. */
static void await_release(int index)
{
    char path[64];

    snprintf(path, sizeof(path), "/sys/block/nbd%d/backend", index);
    for (int waited_ms = 0; waited_ms < 1000 && access(path, F_OK) == 0; waited_ms += 10)
        usleep(10000);
    kernel_set_attribute(index, "uevent", "change");
}

void kernel_set_attribute(int index, const char *name, const char *value)
{
    char *path = must_format("/sys/block/nbd%d/%s", index, name);
    int fd = open(path, O_WRONLY | O_CLOEXEC);

    if (fd >= 0) {
        write_all(fd, value, strlen(value));
        close(fd);
    }
    free(path);
}

int kernel_disconnect(int index, bool is_forced, struct error *error)
{
    int fd = -1, err = is_forced ? 0 : claim(index, &fd, error);

    if (!err)
        err = kernel_disconnect_now(index, error);
    if (fd >= 0)
        close(fd);
    if (!err)
        await_release(index);
    return err;
}
