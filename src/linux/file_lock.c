/*
 * file_lock.c: opening an image or device as its only writer.
 *
 * An image is held with flock, and a device with O_EXCL alone, because udev waits for a device's
 * flock. A writer also takes qemu's locks. All of these belong to the open file, and writes in
 * flight keep that open. So a killed daemon's locks last until its last write has landed.
 */
#include <fcntl.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/backing.h"
#include "base/fs.h"
#include "linux/file.h"

/* qemu puts a shared lock on byte 100 + N for each permission N that it uses, and on byte 200 + N
 * for each that it denies to others. */
enum {
    QEMU_USES = 100,
    QEMU_DENIES = 200,
    QEMU_READ = 0,
    QEMU_WRITE = 1,
    QEMU_RESIZE = 3,
};

static const struct {
    off_t own, conflicting;
} writer_bytes[] = {
    {QEMU_USES + QEMU_READ, QEMU_DENIES + QEMU_READ},
    {QEMU_USES + QEMU_WRITE, QEMU_DENIES + QEMU_WRITE},
    {QEMU_USES + QEMU_RESIZE, QEMU_DENIES + QEMU_RESIZE},
    {QEMU_DENIES + QEMU_WRITE, QEMU_USES + QEMU_WRITE},
    {QEMU_DENIES + QEMU_RESIZE, QEMU_USES + QEMU_RESIZE},
};

static int fail_as_locked(const char *path, struct error *error)
{
    return FAIL(error, EBUSY, "%s is locked by another process, such as qemu; stop that first",
                path);
}

static int check_qemu_locks(int fd, const char *path, struct error *error)
{
    for (size_t i = 0; i < COUNT_OF(writer_bytes); i++) {
        struct flock lock = {.l_type = F_WRLCK, .l_start = writer_bytes[i].conflicting, .l_len = 1};

        if (fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK)
            return fail_as_locked(path, error);
    }
    return 0;
}

/* The check comes last, so that two programs that start together cannot both pass it. */
static int take_qemu_locks(int fd, const char *path, struct error *error)
{
    for (size_t i = 0; i < COUNT_OF(writer_bytes); i++) {
        struct flock lock = {.l_type = F_RDLCK, .l_start = writer_bytes[i].own, .l_len = 1};

        if (fcntl(fd, F_OFD_SETLK, &lock) < 0)
            return errno == EAGAIN || errno == EACCES ? fail_as_locked(path, error)
                                                      : fail_errno(error, "cannot lock %s", path);
    }
    return check_qemu_locks(fd, path, error);
}

/* Another program may write to a loop device's image directly. */
static int check_loop_image(int fd, struct error *error)
{
    const char *const places[] = {"loop", "../loop"};
    struct stat status = {0};
    int err = 0;

    fstat(fd, &status);
    for (size_t i = 0; !err && i < COUNT_OF(places); i++) {
        AUTO_FREE char *image =
            read_attribute("/sys/dev/block/%u:%u/%s/backing_file", major(status.st_rdev),
                           minor(status.st_rdev), places[i]);
        AUTO_CLOSE int image_fd =
            image && path_answers(image) ? open(image, O_RDONLY | O_CLOEXEC) : -1;

        if (image_fd >= 0)
            err = check_qemu_locks(image_fd, image, error);
    }
    return err;
}

static int check_writable_device(int fd, const char *path, struct error *error)
{
    int is_write_protected = 0;

    if (ioctl(fd, BLKROGET, &is_write_protected) == 0 && is_write_protected)
        return FAIL(error, EROFS, "%s is write-protected; set 'read-only = yes'", path);
    return check_loop_image(fd, error);
}

static int lock_image(int fd, const struct file_options *options, struct error *error)
{
    if (flock(fd, (options->is_read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0)
        return 0;
    return errno == EWOULDBLOCK
               ? FAIL(error, EWOULDBLOCK, "%s is locked by another process", options->path)
               : fail_errno(error, "cannot lock %s", options->path);
}

int file_open_locked(const struct file_options *options, bool is_device, struct error *error)
{
    const char *path = options->path;
    bool writes = !options->is_read_only;
    int err = (writes ? backing_check_unused : backing_check_unmounted)(path, error);

    if (err)
        return err;

    int fd = open(path, (writes ? O_RDWR : O_RDONLY) | O_CLOEXEC | (is_device ? O_EXCL : 0));
    if (fd < 0 && errno == EBUSY)
        return FAIL(error, EWOULDBLOCK, "%s is in use by another process or by the kernel", path);
    if (fd < 0)
        return fail_errno(error, "cannot open %s%s", path,
                          writes && (errno == EROFS || errno == EACCES) ? " for writing" : "");

    if (!is_device)
        err = lock_image(fd, options, error);
    else if (writes)
        err = check_writable_device(fd, path, error);
    if (!err && writes)
        err = take_qemu_locks(fd, path, error);
    if (err)
        close(fd);
    return err ? err : fd;
}
