/*
 * file.c: creating, opening and measuring images and devices.
 *
 * Any of these calls can block on a failing disk, so they run on offload threads.
 */
#include "linux/file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>

#include "base/fs.h"
#include "base/text.h"
#include "base/units.h"
#include "linux/stall.h"

#define LOCK_RETRY_INTERVAL (10 * VIOLA_MILLISECOND)

struct task {
    int (*step)(struct task *task);
    struct file_options options;
    struct linux_file *file;
    uint64_t size;
    struct viola_file_info info;
    struct error *error;
};

static int run_step(void *context, struct error *error)
{
    struct task *task = context;

    task->error = error;
    return task->step(task);
}

static int run_task(struct task *task, int (*step)(struct task *task), struct error *error)
{
    const struct linux_file *file = task->file;
    struct disk_call_record record;

    task->step = step;
    stall_watch_enter(&record, file ? file->path : task->options.path, file ? file->fd : -1);
    int err = offload_call(run_step, task, error);
    stall_watch_leave(&record);
    return err;
}

static int set_length(int fd, const char *path, uint64_t size, struct error *error)
{
    if (ftruncate(fd, (off_t)size) < 0 || fsync(fd) < 0)
        return fail_errno(error, "cannot make %s %s long", path, format_size(size).text);
    return 0;
}

static int publish(const char *draft, const char *path, struct error *error)
{
    if (renameat2(AT_FDCWD, draft, AT_FDCWD, path, RENAME_NOREPLACE) < 0 && link(draft, path) < 0)
        return fail_errno(error, "cannot create %s", path);
    return sync_directory_of(path, error);
}

/* The image gets its name last, so an interrupted init leaves no short image behind. */
static int create_step(struct task *task)
{
    const char *path = task->options.path;
    struct stat status;

    if (lstat(path, &status) == 0)
        return -EEXIST;
    if (text_after(path, "/dev/") && !text_after(path, "/dev/shm/"))
        return FAIL(task->error, ENOENT, "%s does not exist, and images are not created in /dev",
                    path);

    AUTO_FREE char *directory = path_directory(path);
    AUTO_FREE char *draft = path_from(directory, ".viola-XXXXXX");
    AUTO_CLOSE int fd = mkostemp(draft, O_CLOEXEC);
    int err = fd < 0 ? fail_errno(task->error, "cannot create %s", path)
                     : set_length(fd, path, task->size, task->error);
    if (!err)
        err = publish(draft, path, task->error);
    if (fd >= 0)
        unlink(draft);
    return err;
}

int file_create(const char *path, uint64_t size, struct error *error)
{
    return run_task(&(struct task){.options.path = path, .size = size}, create_step, error);
}

static int room_step(struct task *task)
{
    const char *path = task->options.path;
    struct statvfs space;
    struct stat status;

    if (!path_answers(path) || stat(path, &status) < 0 || !S_ISREG(status.st_mode) ||
        statvfs(path, &space) < 0 || !space.f_blocks)
        return -ENODATA;
    task->size = (uint64_t)space.f_bavail * space.f_frsize;
    return 0;
}

bool file_room(const char *path, uint64_t *bytes)
{
    struct task task = {.options.path = path};
    bool is_known = run_task(&task, room_step, NULL) == 0;

    *bytes = task.size;
    return is_known;
}

static int measure_step(struct task *task)
{
    struct linux_file *file = task->file;
    off_t size = lseek(file->fd, 0, SEEK_END);

    if (size < 0)
        return fail_errno(task->error, "cannot tell the size of %s", file->path);
    task->size = (uint64_t)size;
    return 0;
}

static int file_info(struct viola_file *base, struct viola_file_info *info, struct error *error)
{
    struct linux_file *file = CONTAINER_OF(base, struct linux_file, base);
    struct task task = {.file = file};
    int err = run_task(&task, measure_step, error);

    if (err)
        return err;
    /* A tail that has been through the page cache stays there, with whatever is added after it. */
    if (file->tail_fd >= 0 && file->tail_start == UINT64_MAX && task.size % file->info.alignment)
        file->tail_start =
            align_down(task.size, max_u64(file->info.alignment, (uint64_t)getpagesize()));
    if (task.size >= file->full_size)
        file->full_size = file->intact_size = task.size;
    *info = file->info;
    info->size = task.size;
    return 0;
}

static int grow_step(struct task *task)
{
    struct linux_file *file = task->file;
    uint64_t wanted = task->size;
    int err = measure_step(task);

    if (err || task->size >= wanted)
        return err;
    if (file->info.is_device)
        return FAIL(task->error, EINVAL, "%s is a device of %s, which Viola cannot enlarge",
                    file->path, format_size(task->size).text);
    return set_length(file->fd, file->path, wanted, task->error);
}

static int file_grow(struct viola_file *base, uint64_t size, struct error *error)
{
    struct linux_file *file = CONTAINER_OF(base, struct linux_file, base);

    return run_task(&(struct task){.file = file, .size = size}, grow_step, error);
}

static int close_step(struct task *task)
{
    close_if_open(&task->file->tail_fd);
    close(task->file->fd);
    free(task->file);
    return 0;
}

static void file_close(struct viola_file *base)
{
    run_task(&(struct task){.file = CONTAINER_OF(base, struct linux_file, base)}, close_step, NULL);
}

struct linux_file *file_adopt(int fd, const char *path)
{
    static const struct file_operations operations = {file_io, file_info, file_grow, file_close,
                                                      file_examine};
    struct linux_file *file = must_calloc(1, sizeof(*file));

    *file = (struct linux_file){.base.operations = &operations,
                                .path = text_intern(path),
                                .fd = fd,
                                .tail_fd = -1,
                                .tail_start = UINT64_MAX,
                                .info = {.alignment = 1, .sector_size = 512}};
    return file;
}

static void describe_device(struct linux_file *file)
{
    int sector_size = 512;
    unsigned short is_rotational = 0;

    ioctl(file->fd, BLKSSZGET, &sector_size);
    ioctl(file->fd, BLKROTATIONAL, &is_rotational);
    file->info.is_device = true;
    file->info.is_rotational = is_rotational;
    file->info.alignment = file->info.sector_size = (uint32_t)sector_size;
}

/* Zero if the file system says that it has no direct I/O. */
static uint32_t image_alignment(int fd)
{
    struct statx status;

    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) < 0 ||
        !(status.stx_mask & STATX_DIOALIGN))
        return PAGE_BYTES;
    return (uint32_t)max_u64(status.stx_dio_offset_align, status.stx_dio_mem_align);
}

static int go_direct(struct linux_file *file, int access, struct error *error)
{
    uint32_t alignment = file->info.is_device ? file->info.alignment : image_alignment(file->fd);

    if (!alignment || fcntl(file->fd, F_SETFL, O_DIRECT) < 0)
        return 0;
    file->info.is_direct = true;
    file->info.alignment = alignment;
    if (file->info.is_device)
        return 0;

    file->tail_fd = open(format_line("/proc/self/fd/%d", file->fd).text, access | O_CLOEXEC);
    if (file->tail_fd < 0)
        return fail_errno(error, "cannot open %s again through /proc", file->path);
    posix_fadvise(file->tail_fd, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

const char *own_backend_prefix;

static bool is_own_device(dev_t device)
{
    const char *const places[] = {"backend", "../backend"};
    bool is_own = false;

    for (size_t i = 0; own_backend_prefix && i < COUNT_OF(places); i++) {
        AUTO_FREE char *backend =
            read_attribute("/sys/dev/block/%u:%u/%s", major(device), minor(device), places[i]);

        is_own |= backend && text_after(backend, own_backend_prefix);
    }
    return is_own;
}

static int open_step(struct task *task)
{
    const struct file_options *options = &task->options;
    struct stat status;

    if (!path_answers(options->path))
        return FAIL(task->error, ENODEV, "the file system of %s does not answer", options->path);
    if (stat(options->path, &status) < 0)
        return fail_errno(task->error, "cannot open %s", options->path);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return FAIL(task->error, EINVAL, "%s is neither a file nor a block device", options->path);
    if (S_ISBLK(status.st_mode) && is_own_device(status.st_rdev))
        return FAIL(task->error, EDEADLK,
                    "%s is served by this daemon; name the export's node in 'on' instead",
                    options->path);

    int err = 0, fd = file_open_locked(options, S_ISBLK(status.st_mode), task->error);
    if (fd < 0)
        return fd;

    task->file = file_adopt(fd, options->path);
    task->file->had_name = S_ISREG(status.st_mode) && status.st_nlink;
    if (S_ISBLK(status.st_mode))
        describe_device(task->file);
    if (!options->is_buffered)
        err = go_direct(task->file, options->is_read_only ? O_RDONLY : O_RDWR, task->error);
    if (err)
        close_step(task);
    return err;
}

/* Polls for the file's lock, since a wait in the kernel could not be given a deadline. */
int file_open(const struct file_options *options, struct viola_file **result, struct error *error)
{
    struct task task = {.options = *options};
    uint64_t deadline = viola_now() + options->patience;
    int err;

    while ((err = run_task(&task, open_step, error)) == -EWOULDBLOCK && viola_now() < deadline)
        viola_sleep(LOCK_RETRY_INTERVAL);
    if (!err)
        *result = &task.file->base;
    return err;
}
